"""Read from a DuckDB file. While it is open for reading, nothing can write to it."""

from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa

from score_ehr.io.database.connection import (
    Connection,
    DatabaseError,
    ResultColumn,
    quote_name,
    without_rows,
)

_TABLES = """
    SELECT name, sql FROM (
        SELECT database_name, schema_name, table_name AS name, NULL AS sql FROM duckdb_tables()
        UNION ALL
        SELECT database_name, schema_name, view_name, sql FROM duckdb_views() WHERE NOT internal
    )
    WHERE database_name = current_database() AND lower(schema_name) = lower(?)
"""
_HAS_SCHEMA = """
    SELECT 1 FROM duckdb_schemas()
    WHERE database_name = current_database() AND lower(schema_name) = lower(?)
"""


class DuckdbConnection(Connection):
    format = "duckdb"
    # An error that occurs part of the way through a result is raised by Arrow, as an OSError.
    driver_errors = (duckdb.Error, OSError, pa.ArrowException)

    def __init__(self, path: Path, schemas: Sequence[str]) -> None:
        self._path, self._schemas = path, schemas or ["main"]
        self._connection = _connect(path)

    def begin(self) -> dict[str, str | None]:
        tables: dict[str, str | None] = {}
        for schema in reversed(self._schemas):
            if not self._connection.execute(_HAS_SCHEMA, [schema]).fetchall():
                raise DatabaseError("the schema does not exist.")
            tables.update(self._connection.execute(_TABLES, [schema]).fetchall())
        return tables

    def columns(self, query: str) -> list[ResultColumn]:
        with closing(self._new_session()) as session:
            schema = _run(session, without_rows(query), 1).schema
        return [ResultColumn(field.name, field.type) for field in schema]

    def stream(
        self, query: str, columns: Sequence[ResultColumn], size: int
    ) -> Generator[pa.Table, None, None]:
        with closing(self._new_session()) as session:
            for batch in _run(session, query, size):
                yield pa.Table.from_batches([batch])

    def explain(self, error: Exception) -> str:
        return str(error).partition("\n")[0].replace(str(self._path), "the file")

    def close(self) -> None:
        self._connection.close()

    def _new_session(self) -> duckdb.DuckDBPyConnection:
        """A session has its own settings, and only one open result."""
        session = self._connection.cursor()
        session.execute("SET enable_progress_bar = false")
        session.execute("SET search_path = ?", [",".join(map(quote_name, self._schemas))])
        return session


def _run(session: duckdb.DuckDBPyConnection, query: str, size: int) -> pa.RecordBatchReader:
    # Unlike the other drivers, this one would run every statement.
    if len(session.extract_statements(query)) > 1:
        raise duckdb.ProgrammingError("a query must be a single statement")
    return session.sql(query).to_arrow_reader(size)


def _connect(path: Path) -> duckdb.DuckDBPyConnection:
    try:
        return duckdb.connect(path, read_only=True, config={"autoinstall_known_extensions": False})
    except duckdb.Error as error:  # its message names the file
        is_in_use = isinstance(error, duckdb.ConnectionException) or "set lock" in str(error)
    if is_in_use:
        raise DatabaseError("the file is in use. Close the other connection to it.")
    raise DatabaseError("the file is damaged, or is not one that this version of DuckDB can read.")
