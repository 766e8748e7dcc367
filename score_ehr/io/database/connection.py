"""What reading a cohort needs from a database, whichever its driver."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

# Drivers return Python objects, which take many times the memory of an Arrow array.
_CELLS_PER_FETCH = 100_000


class DatabaseError(Exception):
    """A failure, described in words that hold no part of the address."""


class ResultColumn(NamedTuple):
    name: str
    # The type of its cells in a batch, or None if the database does not fix it.
    type: pa.DataType | None = None
    # The SQL that reads it as that type, with {} in place of the column.
    expression: str = "{}"


class Connection(ABC):
    """A read-only connection, in which every statement sees the same state of the database."""

    format: ClassVar[str]
    driver_errors: ClassVar[tuple[type[Exception], ...]]

    @abstractmethod
    def begin(self) -> dict[str, str | None]:
        """Start reading. Return the names of the tables, each with its SQL if it is a view."""

    @abstractmethod
    def columns(self, query: str) -> list[ResultColumn]:
        """Describe the result of a query, without running it."""

    @abstractmethod
    def stream(
        self, query: str, columns: Sequence[ResultColumn], size: int
    ) -> Generator[pa.Table, None, None]:
        """Yield the result in batches of `size` rows. Several results can be open at once."""

    @abstractmethod
    def explain(self, error: Any) -> str:
        """Describe an error that the driver raised for a query, without the address."""

    @abstractmethod
    def close(self) -> None: ...


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def without_rows(query: str) -> str:
    # The line break ends a comment on the query's last line.
    return f"SELECT * FROM ({query}\n) AS described LIMIT 0"


def fetch_batches(
    cursor: Any, columns: Sequence[ResultColumn], size: int
) -> Generator[pa.Table, None, None]:
    """Read the result of a DB-API 2.0 cursor."""
    step = max(1, _CELLS_PER_FETCH // len(columns))
    while True:
        parts: list[list[pa.Array]] = []
        remaining = size
        while remaining and (rows := cursor.fetchmany(min(step, remaining))):
            parts.append(
                [_to_arrow([row[k] for row in rows], c.type) for k, c in enumerate(columns)]
            )
            remaining -= len(rows)
        if not parts:
            return
        arrays = list(map(_concatenate, zip(*parts, strict=True)))
        yield pa.table(arrays, names=[column.name for column in columns])


def _to_arrow(values: Sequence[object], kind: pa.DataType | None) -> pa.Array:
    try:
        cells = pa.array(values, kind)
        if not pa.types.is_binary(cells.type):
            return cells
    except (pa.ArrowException, OverflowError):  # a column of SQLite can hold any mix of types
        pass
    return pa.array(map(to_text, values), pa.string())


def to_text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return None if value is None else str(value)


def _concatenate(parts: Sequence[pa.Array]) -> pa.Array:
    kinds = {part.type for part in parts} - {pa.null()}
    kind = kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.concat_arrays([part.cast(kind) for part in parts])
