"""Connections and transactions, on PostgreSQL or SQLite, that fail quickly instead of hanging."""

import math
import re
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from app.settings import Settings, database_hosts
from app.store.errors import SchemaMismatch, Unavailable

OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)
# PostgreSQL's SQLSTATEs.
READ_ONLY, NOT_PERMITTED, NO_SUCH_TABLE, NO_SUCH_SCHEMA = "25006", "42501", "42P01", "3F000"


class Database:
    """Connects on first use, and again after an outage."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.url = _database_url(settings)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.engine = self.new_engine(pool_pre_ping=not self.is_sqlite)

    @property
    def location(self) -> str:
        """The database's name and host, without credentials or options, for use in messages."""
        url = self.url
        if self.is_sqlite:
            return str(url.database)
        return f"{url.database} on {url.host or url.query.get('host') or 'this host'}"

    def new_engine(self, pool_size: int | None = None, **options: Any) -> sa.Engine:
        timeout = self.settings.database_timeout_seconds
        create = _sqlite_engine if self.is_sqlite else _postgres_engine
        return create(
            self.url,
            timeout,
            pool_size=pool_size or self.settings.database_pool_size,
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
        """Open a transaction that commits after the block, or rolls back on an exception."""
        with outages_as_unavailable(), self.engine.begin() as connection:
            if self.is_sqlite:
                # Take the write lock first, which waits for it. Upgrading a read lock would fail at
                # once.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def require_writable(self, connection: sa.Connection) -> None:
        if not self.is_sqlite and connection.scalar(sa.text("SHOW transaction_read_only")) == "on":
            connection.invalidate()  # a new connection may reach the new primary
            raise Unavailable("read-only")

    def erase_deleted(self) -> None:
        """Empty SQLite's write-ahead log, which still holds the old pages of deleted rows."""
        if self.is_sqlite:
            with self.read() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def outages_as_unavailable() -> Iterator[None]:
    try:
        yield
    except OUTAGES as error:
        raise Unavailable from error
    except sa.exc.DBAPIError as error:
        state = getattr(error.orig, "sqlstate", None)
        if error.connection_invalidated or state == READ_ONLY:
            raise Unavailable("read-only" if state == READ_ONLY else "unavailable") from error
        if state == NOT_PERMITTED:
            raise SchemaMismatch(_missing_grant(str(error.orig).partition("\n")[0])) from error
        if state in (NO_SUCH_TABLE, NO_SUCH_SCHEMA):
            raise SchemaMismatch("A database table is missing: run score-ehr migrate.") from error
        raise


def _missing_grant(reason: str) -> str:
    """Describe a missing privilege. The server's reason is safe to quote: it has no data."""
    if named := re.fullmatch(r"permission denied for (schema public|database \S+)", reason):
        kind, _, name = named[1].partition(" ")
        advice = f"To migrate, it needs GRANT CREATE ON {kind.upper()} {name}."
    else:
        advice = "As the tables' owner, run score-ehr migrate --grant-to ROLE."
    return f"The database role lacks a privilege ({reason}). {advice}"


def lock(connection: sa.Connection, name: str) -> None:
    """Hold a named lock until the transaction ends. SQLite has one writer, so it needs none."""
    if connection.dialect.name == "postgresql":
        key = zlib.crc32(f"score-ehr:{name}".encode())
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.cast(key, sa.BigInteger))))


def upsert(connection: sa.Connection, table: sa.Table) -> postgresql.Insert | sqlite.Insert:
    """Return an INSERT statement that supports an ON CONFLICT clause."""
    if connection.dialect.name == "postgresql":
        return postgresql.insert(table)
    return sqlite.insert(table)


def _database_url(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        return sa.URL.create("sqlite", database=str(settings.data_dir.resolve() / "score.db"))
    text = settings.database_url.get_secret_value()
    if text.startswith("sqlite"):
        return sa.make_url(text)
    query, hosts = {}, database_hosts(text)
    if hosts[1:]:  # SQLAlchemy accepts multiple hosts only in the query string
        text = re.sub(r"^(.*?://(?:[^/?]*@)?)[^/?]*", r"\1", text)
        query["host"] = ",".join(host for host, _ in hosts)
        query["port"] = ",".join(str(port or 5432) for _, port in hosts)
    url = sa.make_url(text).set(drivername="postgresql+psycopg").update_query_dict(query)
    if "," in str(url.query.get("host")) and "target_session_attrs" not in url.query:
        url = url.update_query_dict({"target_session_attrs": "read-write"})
    return url


def _postgres_engine(url: sa.URL, timeout: float, **options: Any) -> sa.Engine:
    milliseconds = math.ceil(timeout * 1000)
    defaults = {
        "application_name": "score-ehr",
        "connect_timeout": math.ceil(timeout),
        # These detect a server that disappeared without closing its connections.
        "tcp_user_timeout": milliseconds,
        "keepalives_idle": math.ceil(timeout),
        "keepalives_interval": 1,
    }
    connect_args = {name: value for name, value in defaults.items() if name not in url.query}
    engine = sa.create_engine(url, connect_args=connect_args, **options)

    @sa.event.listens_for(engine, "connect")
    def set_timeouts(connection: Any, _record: object) -> None:
        connection.execute(f"SET statement_timeout = {milliseconds}")
        # A frozen process must not hold its row locks indefinitely.
        connection.execute(f"SET idle_in_transaction_session_timeout = {2 * milliseconds}")
        connection.commit()

    @sa.event.listens_for(engine, "handle_error")
    def disconnect_if_read_only(context: sa.engine.ExceptionContext) -> None:
        if getattr(context.original_exception, "sqlstate", None) == READ_ONLY:
            context.is_disconnect = True

    return engine


def _sqlite_engine(url: sa.URL, timeout: float, **options: Any) -> sa.Engine:
    engine = sa.create_engine(url, connect_args={"timeout": timeout}, **options)

    @sa.event.listens_for(engine, "do_connect")
    def create_private_file(*_arguments: object) -> None:
        path = Path(str(url.database))
        # Do not open an existing file: closing any descriptor of it releases this process's SQLite
        # locks.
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
