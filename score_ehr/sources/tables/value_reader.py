"""Read the lab results in the rows of a mapped table, and give each to one code."""

from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa

from score_ehr.cohort.events import EventBatch
from score_ehr.io.cells import without_missing
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.table_mapping import VALUE_FIELDS, TableMapping
from score_ehr.vocabularies import kind_of

# What a column of comparators puts before the value, in lower case.
COMPARATORS = {
    **dict.fromkeys(("<", "<=", "≤", "lt", "le"), "<"),
    **dict.fromkeys((">", ">=", "≥", "gt", "ge"), ">"),
    **dict.fromkeys(("=", "eq"), ""),
}
NOT_A_LAB_UNIT = (
    r"(?i)^([$€£]|usd|eur|gbp|cad|aud|chf|dollars?|euros?"
    r"|(tab|tablet|cap|capsule|pill|puff|dose|vial|pack|item)s?|each|ea)$"
)
# A drug's code, after its vocabulary or its prefix. Its value is a dose or a quantity.
_DRUG_CODE = r"(?i)^(rx|rxnorm|ndc|atc|drug|med|medication)[:/\n]"


class ValueReader:
    """Passes the cells on as they are written. `ValueLog` parses them."""

    def __init__(self, table: Table, mapping: TableMapping, prefixes: list[str]) -> None:
        """`prefixes` has the prefix of each column of codes."""
        self._account = table.context.account
        self.positions = [table.named_in(mapping, field) for field in VALUE_FIELDS]
        self._value, self._text, self._comparator, self._unit = self.positions
        are_tests = [kind_of(prefix) == "LAB" for prefix in prefixes]
        self._may_have_value = are_tests if any(are_tests) else [True] * len(prefixes)

    def add_values(self, batch: RowBatch, events: list[EventBatch]) -> list[EventBatch]:
        """`events` has the batch's rows once for each column of codes."""
        values = self._values(batch)
        has_value = values.is_not_null().to_numpy()
        if not has_value.any():
            return events
        units = None if self._unit is None else batch.column(self._unit).text
        owners = [
            _can_have_value(each.code, units) & has_value & may_have_value
            for each, may_have_value in zip(events, self._may_have_value, strict=True)
        ]
        has_one_owner = np.sum(owners, axis=0) == 1
        reason = "a cost or a dose, or the row has no code or several"
        self._account.skip(ALL_FILES, "values", np.sum(has_value & ~has_one_owner), reason)
        return [
            replace(each, value=values.set(pl.Series(~(owns & has_one_owner)), None), unit=units)
            for each, owns in zip(events, owners, strict=True)
        ]

    def _values(self, batch: RowBatch) -> pl.Series:
        assert self._value is not None
        cells = batch.cells[self._value]
        if pa.types.is_floating(cells.type) and self._text is None and self._comparator is None:
            return pl.Series(cells).fill_nan(None)
        values = _filled_text(batch, self._value)
        if self._text is not None:
            values = values.fill_null(_filled_text(batch, self._text))
        if self._comparator is not None:
            words = batch.column(self._comparator).text.str.to_lowercase()
            signs = words.replace_strict(COMPARATORS, default="", return_dtype=pl.String)
            values = (signs + values).zip_with(values.str.contains(r"^[\d.,+-]"), values)
        return values


def _filled_text(batch: RowBatch, position: int) -> pl.Series:
    distinct, places = batch.distinct(position)
    return without_missing(distinct.column(position).text)[places]


def _can_have_value(codes: pl.Series | None, units: pl.Series | None) -> np.ndarray:
    assert codes is not None
    is_possible = codes.is_not_null() & ~_matches(codes, _DRUG_CODE)
    if units is not None:
        is_possible &= ~_matches(units, NOT_A_LAB_UNIT)
    return is_possible.to_numpy()


def _matches(cells: pl.Series, pattern: str) -> pl.Series:
    """Whether each cell matches. Each distinct text is tested once."""
    distinct = cells.unique()
    matching = distinct.filter(distinct.cast(pl.String).str.contains(pattern))
    return cells.is_in(matching.implode()).fill_null(False)
