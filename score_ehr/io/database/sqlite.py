"""Read from a SQLite file, in one read-only transaction."""

import sqlite3
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import pyarrow as pa

from score_ehr.io.database.connection import Connection, ResultColumn, fetch_batches, without_rows

_TABLES = r"""
    SELECT name, CASE type WHEN 'view' THEN sql END FROM sqlite_master
    WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite\_%' ESCAPE '\'
"""


class SqliteConnection(Connection):
    format = "sqlite"
    driver_errors = (sqlite3.Error,)

    def __init__(self, path: Path) -> None:
        self._connection = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)

    def begin(self) -> dict[str, str | None]:
        self._connection.execute("BEGIN")
        return dict(self._connection.execute(_TABLES))

    def columns(self, query: str) -> list[ResultColumn]:
        with closing(self._connection.execute(without_rows(query))) as cursor:
            return [ResultColumn(column[0]) for column in cursor.description]

    def stream(
        self, query: str, columns: Sequence[ResultColumn], size: int
    ) -> Generator[pa.Table, None, None]:
        cursor = self._connection.execute(query)
        try:
            yield from fetch_batches(cursor, columns, size)
        finally:
            with suppress(sqlite3.Error):
                cursor.close()

    def explain(self, error: sqlite3.Error) -> str:
        return str(error)

    def close(self) -> None:
        self._connection.close()
