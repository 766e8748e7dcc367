"""A table, view or query of a database, which takes the place of a file in a folder."""

import hashlib
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from score_ehr.errors import CohortError, quote
from score_ehr.io.database.connection import Connection, ResultColumn
from score_ehr.io.input_files import InputFile


@dataclass(kw_only=True)
class DatabaseMember(InputFile):
    """`part` is its name. It is read with `stream`; opened as a file, it holds only that name."""

    connection: Connection
    query: str
    is_named_query: bool  # it comes from `sources`
    # The SHA-256 of each column that has been read to its end, by name.
    column_digests: dict[str, str] = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[ResultColumn]:
        try:
            return self.connection.columns(self.query)
        except self.connection.driver_errors as error:
            cause = self.connection.explain(error)
        raise self._failure(cause)

    def stream(self, positions: Sequence[int], size: int) -> Generator[pa.Table, None, None]:
        """Yield these columns, `size` rows at a time. The database sends no other column."""
        # The columns are renamed, because a query may give two of them the same name.
        names = [f"c{position}" for position in range(len(self.columns))]
        selected = [self.columns[p].expression.format(names[p]) for p in positions]
        query = (
            f"WITH score_ehr_rows ({', '.join(names)}) AS ({self.query}\n) "
            f"SELECT {', '.join(selected)} FROM score_ehr_rows"
        )
        columns = [self.columns[position] for position in positions]
        try:
            with closing(self.connection.stream(query, columns, size)) as batches:
                yield from batches
            return
        except self.connection.driver_errors as error:
            cause = self.connection.explain(error)
        raise self._failure(cause)

    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self.column_digests.items())).encode()).hexdigest()

    def _failure(self, cause: str) -> CohortError:
        """Raise this outside the `except` block, so that the driver's error is not attached."""
        noun, at_fault = ("query", "config.sources") if self.is_named_query else ("table", "cohort")
        message = f"The {noun} {quote(self.part)} could not be read: {cause.rstrip('.')}."
        return CohortError(message, at_fault)


def query_names(members: Iterable[InputFile]) -> list[str]:
    return [m.part for m in members if isinstance(m, DatabaseMember) and m.is_named_query]
