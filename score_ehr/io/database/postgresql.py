"""Read from PostgreSQL through server-side cursors, in one read-only transaction."""

import re
from collections.abc import Generator, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.conninfo import conninfo_to_dict

from score_ehr.io.database.connection import (
    Connection,
    DatabaseError,
    ResultColumn,
    fetch_batches,
    quote_name,
    without_rows,
)

_DEFAULTS = {"connect_timeout": 30, "fallback_application_name": "score-ehr"}
# The driver's messages quote the address, so only their meaning is passed on.
_CONNECTION_FAILURES = {
    r"password|authentication|role .* does not exist": "the user name or password was not accepted",
    r"database .* does not exist": "the server has no database of that name",
    r"pg_hba|permission denied|not permitted": "the server does not let this user connect",
    r"resolve host|translate host": "the host name is not known",
    r"timeout|timed out": "the server did not answer in time",
    r"refused|no such file|unreachable": "no server is listening at that host and port",
    r"ssl|certificate": "an encrypted connection could not be made",
}
# A partition is left out, because its rows are read through its parent.
_TABLES = """
    SELECT relname, CASE WHEN relkind IN ('v', 'm') THEN pg_get_viewdef(c.oid) END
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = ANY (current_schemas(false)) AND pg_table_is_visible(c.oid)
        AND relkind IN ('r', 'p', 'f', 'v', 'm')
        AND NOT EXISTS (
            SELECT FROM pg_inherits WHERE inhrelid = c.oid AND pg_table_is_visible(inhparent)
        )
"""
_NUMBERS = {
    **dict.fromkeys(("int2", "int4", "int8"), pa.int64()),
    **dict.fromkeys(("float4", "float8"), pa.float64()),
}


class PostgresqlConnection(Connection):
    format = "postgresql"
    driver_errors = (psycopg.Error,)

    def __init__(self, location: str, schemas: Sequence[str]) -> None:
        self._connection = _connect(f"postgresql://{location}")
        self._connection.read_only = True
        self._connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        self._schemas, self._cursor_numbers = schemas, count()

    def begin(self) -> dict[str, str | None]:
        execute = self._connection.execute
        execute("SET LOCAL DateStyle = ISO")
        execute("SET LOCAL extra_float_digits = 1")
        # Otherwise a scan of a large table may start in the middle, and rows change their order.
        execute("SET LOCAL synchronize_seqscans = off")
        if self._schemas:
            path = ",".join(map(quote_name, self._schemas))
            execute("SELECT set_config('search_path', %s, true)", [path])
            found = execute("SELECT unnest(current_schemas(false))").fetchall()
            if len(found) < len(set(self._schemas)):
                raise DatabaseError("the schema does not exist, or this user may not use it.")
        return dict(execute(_TABLES).fetchall())

    def columns(self, query: str) -> list[ResultColumn]:
        # Without the savepoint, one table that may not be read would end the transaction.
        self._connection.execute("SAVEPOINT describing")
        try:
            with self._new_cursor() as cursor:
                cursor.execute(without_rows(query))
                return [self._column(c.name, c.type_code) for c in cursor.description or ()]
        finally:
            self._connection.execute("ROLLBACK TO describing; RELEASE describing")

    def stream(
        self, query: str, columns: Sequence[ResultColumn], size: int
    ) -> Generator[pa.Table, None, None]:
        cursor = self._new_cursor()
        try:
            yield from fetch_batches(cursor.execute(query), columns, size)
        finally:
            with suppress(psycopg.Error):
                cursor.close()

    def explain(self, error: psycopg.Error) -> str:
        # A message of the server is about the query. One of the driver may name the host.
        return error.diag.message_primary or "the connection was lost"

    def close(self) -> None:
        self._connection.close()

    def _new_cursor(self) -> psycopg.ServerCursor[Any]:
        return self._connection.cursor(f"score_ehr_{next(self._cursor_numbers)}")

    def _column(self, name: str, type_code: int) -> ResultColumn:
        """The server writes all but numbers as text, in the form that they have in Parquet."""
        info = self._connection.adapters.types.get(type_code)
        if info and type_code == info.array_oid:
            return ResultColumn(name, pa.list_(pa.string()))
        if info and info.name in _NUMBERS:
            return ResultColumn(name, _NUMBERS[info.name])
        if info and info.name == "timestamptz":
            return ResultColumn(name, pa.string(), "({} AT TIME ZONE 'UTC')::text || 'Z'")
        return ResultColumn(name, pa.string(), "{}::text")


def _connect(address: str) -> psycopg.Connection[Any]:
    try:
        parameters: dict[str, Any] = _DEFAULTS | conninfo_to_dict(address)
        parameters["client_encoding"] = "UTF8"
        return psycopg.connect(**parameters)
    except (psycopg.ProgrammingError, ValueError):
        cause = "the address is not valid. In a password, write @ as %40, / as %2F and % as %25"
    except psycopg.Error as error:
        causes = (
            cause
            for pattern, cause in _CONNECTION_FAILURES.items()
            if re.search(pattern, str(error), re.IGNORECASE)
        )
        cause = next(causes, "the connection failed. Try the address with psql to see why")
    raise DatabaseError(f"{cause}.")
