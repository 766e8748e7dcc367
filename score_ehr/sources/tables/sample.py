"""The first rows of a table, and what each column appears to hold."""

import re
from collections import Counter
from functools import cached_property

import polars as pl

from score_ehr.io.cells import without_missing
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.spelling import fold_column

# With fewer rows, a column may have no repeated value by chance.
_ENOUGH_ROWS = 50
_DATE = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    r"|\d\d?[-/. ]?[a-z]{3,9}[-/. ]?(\d\d|\d{4})|[a-z]{3,9}\.? \d\d?,? \d{4}"
    r"|(19|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4,6})?)($|[T :,+-])"
)
ICD10 = r"^[A-Z]\d[0-9A-Z](\.?[0-9A-Z]{1,4})?($|[,;| ])"
_SMALL_NUMBER = re.compile(r"\d\d?(\.0)?")
_SEX = r"(?i)^(f|m|female|male|woman|man)$"


class TableSample:
    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        ignored = set(map(fold_column, table.context.options.ignore))
        occurrences = Counter(map(fold_column, table.header))
        self._positions = {
            column: position
            for position, column in enumerate(table.header)
            if column
            and occurrences[fold_column(column)] == 1
            and fold_column(column) not in ignored
            and table.is_scalar(position)
        }
        self.columns = list(self._positions)
        self._cells: dict[str, pl.Series] = {}

    @cached_property
    def _batch(self) -> RowBatch | None:
        return self.table.sample(self._positions.values()) if self._positions else None

    @property
    def n_rows(self) -> int:
        return 0 if self._batch is None else len(self._batch.rows)

    def cells(self, column: str) -> pl.Series:
        """The column's first cells, with null for a missing value."""
        if column not in self._cells:
            text = pl.Series(dtype=pl.String)
            if self._batch is not None:
                text = self._batch.column(self._positions[column]).text
            self._cells[column] = without_missing(text)
        return self._cells[column]

    def values(self, *columns: str) -> pl.Series:
        return pl.concat([self.cells(column).drop_nulls() for column in columns])

    def named(self, pattern: str) -> list[str]:
        """The columns whose whole name, without case and punctuation, matches the pattern."""
        return [column for column in self.columns if re.fullmatch(pattern, fold_column(column))]

    def share(self, pattern: str, *columns: str) -> float:
        """The share of the columns' values that match the pattern."""
        values = self.values(*columns)
        return int(values.str.contains(pattern).sum()) / max(len(values), 1)

    def holds_dates(self, column: str) -> bool:
        return self.share(_DATE, column) > 0.8

    def holds_icd10(self, *columns: str) -> bool:
        return self.share(ICD10, *columns) > 0.6

    def holds_sexes(self, column: str) -> bool:
        return self.share(_SEX, column) > 0.6

    def starts_with_small_numbers(self, column: str) -> bool:
        """A quick test for the hundreds of columns of counts in a wide table."""
        if self._batch is None:
            return False
        first = self._batch.cells[self._positions[column]][:_ENOUGH_ROWS].to_pylist()
        return all(_SMALL_NUMBER.fullmatch(str(cell)) for cell in set(first))

    def holds_small_numbers(self, *columns: str) -> bool:
        """Whether the values look like counts or flags, which are mostly below 100."""
        return self.share(r"(?i)^(-?\d\d?(\.\d+)?|true|false|yes|no|[ynft])$", *columns) > 0.6

    def is_unique(self, *columns: str) -> bool:
        return not pl.DataFrame({c: self.cells(c) for c in columns}).is_duplicated().any()

    def is_row_key(self, column: str) -> bool:
        return self.n_rows >= _ENOUGH_ROWS and self.is_unique(column)

    def overlap(self, column: str, others: pl.Series) -> float:
        """The share of the column's distinct values that are among the others."""
        values = self.values(column).unique()
        return int(values.is_in(others.implode()).sum()) / max(len(values), 1)
