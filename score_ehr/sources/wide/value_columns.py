"""Find and read the columns of a wide table that hold lab values instead of counts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.cells import to_flags
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.spelling import fold_code

_UNIT_IN_NAME = re.compile(r"(?P<code>.+?)\s*[\[(](?P<unit>[^()]*[/%][^()]*)[\])]")
_UNIT_COLUMN = re.compile(r"(?i)(?P<code>.+?)[ _:.-]+(units?|uom)")


@dataclass(frozen=True)
class ValueColumn:
    code: str
    position: int
    unit: str | None  # from a name such as `creatinine (mg/dL)`
    unit_position: int | None  # of a column such as `creatinine_unit`


@dataclass(frozen=True)
class ValueCells:
    """The filled cells of a batch. `columns` are positions in the list of value columns."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: pl.Series
    units: pl.Series


def find_value_columns(
    table: Table, free: Sequence[int], context: ReadContext
) -> list[ValueColumn]:
    """Return those of the `free` columns that hold values."""
    trained, entries = context.trained, context.options.measurements
    listed = listed_value_columns(table, free, entries)
    if trained is None:
        _require_matches(listed, table, entries)
    if listed or trained is None or not trained.uses_values:
        return listed
    analytes = [column for column in _candidates(table, free) if trained.has_values(column.code)]
    return analytes if _cannot_be_counts(analytes, table) else []


def listed_value_columns(
    table: Table, free: Sequence[int], entries: Sequence[str]
) -> list[ValueColumn]:
    """Return the columns that the entries of `measurements` name."""
    candidates = _candidates(table, free) if entries else []
    return [column for column in candidates if _is_listed(column, table, entries)]


def _candidates(table: Table, free: Sequence[int]) -> list[ValueColumn]:
    codes = {fold_code(table.header[position]) for position in free}
    unit_columns = {
        fold_code(parts["code"]): position
        for position in free
        if (parts := _UNIT_COLUMN.fullmatch(table.header[position]))
        and fold_code(parts["code"]) in codes
    }
    columns = []
    for position in sorted(set(free) - set(unit_columns.values())):
        name = table.header[position]
        parts = _UNIT_IN_NAME.fullmatch(name)
        code, unit = parts.groups() if parts else (name, None)
        columns.append(ValueColumn(code, position, unit, unit_columns.get(fold_code(name))))
    return columns


def _is_listed(column: ValueColumn, table: Table, entries: Sequence[str]) -> bool:
    names = fold_code(column.code), fold_code(table.header[column.position])
    return any(
        name.startswith(entry[:-1]) if entry.endswith("*") else name == entry
        for entry in map(fold_code, entries)
        for name in names
    )


def _require_matches(listed: list[ValueColumn], table: Table, entries: Sequence[str]) -> None:
    for entry in entries:
        if not any(_is_listed(column, table, [entry]) for column in listed):
            raise CohortError(
                f"{quote(entry)} in `measurements` matches no column, or only a covariate or an "
                f"ignored column. The columns are {format_examples(table.header, 20)}.",
                "config.measurements",
                column=entry,
            )


def _cannot_be_counts(columns: list[ValueColumn], table: Table) -> bool:
    """Whether the columns of a model's analytes show by themselves that they hold values."""
    if any(column.unit or column.unit_position is not None for column in columns):
        return True
    batch = table.peek([column.position for column in columns]) if columns else None
    cells = (batch.column(column.position) for column in columns if batch)
    return any(((to_flags(c) % 1 != 0).fill_null(True) & ~c.missing()).any() for c in cells)


def read_value_cells(batch: RowBatch, columns: Sequence[ValueColumn]) -> ValueCells:
    rows, values, units = [], [], []
    for column in columns:
        cells = batch.column(column.position)
        rows.append(filled := np.flatnonzero(~cells.missing().to_numpy()).astype(np.int32))
        text = cells.text.gather(filled)
        if pa.types.is_floating(batch.cells[column.position].type):
            text = text.str.replace(r"^[^eE]+$", "${0}e0")  # so that 1.234 cannot mean 1,234
        values.append(text)
        units.append(
            pl.repeat(column.unit, len(filled), dtype=pl.String, eager=True)
            if column.unit_position is None
            else batch.column(column.unit_position).text.gather(filled)
        )
    numbers = np.repeat(np.arange(len(columns), dtype=np.int32), list(map(len, rows)))
    return ValueCells(np.concatenate(rows), numbers, pl.concat(values), pl.concat(units))
