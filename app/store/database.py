"""Connections and transactions, on PostgreSQL or SQLite, that fail quickly instead of hanging."""

import math
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from app.settings import Settings
from app.store.errors import Unavailable

OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)


class Database:
    """Connects on first use, and again after an outage."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.url = _database_url(settings)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.engine = self.new_engine(pool_pre_ping=not self.is_sqlite)

    @property
    def location(self) -> str:
        """For messages: the URL without its credentials or options."""
        url = self.url
        if self.is_sqlite:
            return str(url.database)
        return f"{url.database} on {url.host or 'this host'}"

    def new_engine(self, **options: Any) -> sa.Engine:
        timeout = self.settings.database_timeout_seconds
        create = _sqlite_engine if self.is_sqlite else _postgres_engine
        return create(
            self.url,
            timeout,
            pool_size=self.settings.database_pool_size,
            max_overflow=0,
            pool_timeout=timeout,
            pool_use_lifo=True,
            hide_parameters=True,
            **options,
        )

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with outages_as_unavailable(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction: committed on leaving the block, rolled back on an exception."""
        with outages_as_unavailable(), self.engine.begin() as connection:
            if self.is_sqlite:
                # Taking the write lock first waits for it; upgrading a read would fail at once.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def outages_as_unavailable() -> Iterator[None]:
    try:
        yield
    except OUTAGES as error:
        raise Unavailable from error
    except sa.exc.DBAPIError as error:
        if error.connection_invalidated:
            raise Unavailable from error
        raise


def lock(connection: sa.Connection, name: str) -> None:
    """Hold a named lock until the transaction ends. A SQLite writer is alone already."""
    if connection.dialect.name == "postgresql":
        key = zlib.crc32(f"score-ehr:{name}".encode())
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.cast(key, sa.BigInteger))))


def upsert(connection: sa.Connection, table: sa.Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that takes an ON CONFLICT clause."""
    if connection.dialect.name == "postgresql":
        return postgresql.insert(table)
    return sqlite.insert(table)


def _database_url(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        return sa.URL.create("sqlite", database=str(settings.data_dir.resolve() / "score.db"))
    url = sa.make_url(settings.database_url.get_secret_value())
    return url if url.drivername == "sqlite" else url.set(drivername="postgresql+psycopg")


def _postgres_engine(url: sa.URL, timeout: float, **options: Any) -> sa.Engine:
    milliseconds = math.ceil(timeout * 1000)
    defaults = {
        "application_name": "score-ehr",
        "connect_timeout": math.ceil(timeout),
        # These notice a server that vanished without closing its connections.
        "tcp_user_timeout": milliseconds,
        "keepalives_idle": math.ceil(timeout),
        "keepalives_interval": 1,
    }
    connect_args = {name: value for name, value in defaults.items() if name not in url.query}
    engine = sa.create_engine(url, connect_args=connect_args, **options)

    @sa.event.listens_for(engine, "connect")
    def limit_waiting(connection: Any, _record: object) -> None:
        connection.execute(f"SET statement_timeout = {milliseconds}")
        # A frozen process must not keep its row locks from the others.
        connection.execute(f"SET idle_in_transaction_session_timeout = {2 * milliseconds}")
        connection.commit()

    return engine


def _sqlite_engine(url: sa.URL, timeout: float, **options: Any) -> sa.Engine:
    engine = sa.create_engine(url, connect_args={"timeout": timeout}, **options)

    @sa.event.listens_for(engine, "do_connect")
    def create_private_file(*_arguments: object) -> None:
        path = Path(str(url.database))
        # Never opened once it exists: closing a descriptor drops this process's SQLite locks.
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)

    @sa.event.listens_for(engine, "connect")
    def set_pragmas(connection: sqlite3.Connection, _record: object) -> None:
        _use_write_ahead_log(connection, timeout)
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")

    return engine


def _use_write_ahead_log(connection: sqlite3.Connection, timeout: float) -> None:
    # Changing the journal mode ignores the busy timeout when two processes try it at once.
    deadline = time.monotonic() + timeout
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
