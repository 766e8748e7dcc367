"""Parse and collect the values that come with a source's events."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.lab_results import NO_UNIT, LabResults
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.categories import Numbering
from score_ehr.io.cells import MISSING
from score_ehr.io.dates import Times
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.lab_values import (
    AMBIGUOUS_NUMBER,
    EXACT,
    MAX_UNIT_LENGTH,
    LabValue,
    parse_lab_value,
)
from score_ehr.io.read_context import ReadContext

NO_RESULT = -1
_PARSED = pl.Schema(
    zip(LabValue._fields, (pl.Float64, pl.Int8, pl.String, pl.String, pl.Boolean), strict=True)
)


class ValueLog:
    """Numbers the results in the order in which they arrive."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._units = Numbering()
        self._parts: list[pl.DataFrame] = []
        self._size = 0
        self._clear_marks: Counter[str] = Counter()

    def add(self, events: EventBatch) -> NDArray[np.int32] | int:
        """Return the number of each event's result, or NO_RESULT."""
        if events.value is None or events.code is None or not self._context.reads_values:
            return NO_RESULT
        is_filled = (events.value.is_not_null() & events.code.is_not_null()).to_numpy()
        filled = np.flatnonzero(is_filled & (np.asarray(events.count) > 0))
        units = pl.repeat(NO_UNIT, len(filled), eager=True)
        if events.unit is not None:
            units = _unit_names(events.unit.gather(filled))
        parsed = self._parse(events.value.gather(filled))
        has_value = parsed["number"].is_finite().fill_null(False)
        units = parsed["unit"].fill_null(units).str.head(MAX_UNIT_LENGTH).filter(has_value)
        parsed = parsed.filter(has_value)
        self._clear_marks.update(
            dict(parsed.filter(~pl.col("is_ambiguous"))["mark"].value_counts().iter_rows())
        )
        self._parts.append(
            parsed.select(
                "number",
                "comparator",
                unit=self._units.encode(units),
                ambiguous_comma=pl.when("is_ambiguous").then(pl.col("mark") == ","),
            )
        )
        numbers = np.full(len(is_filled), NO_RESULT, np.int32)
        numbers[filled[has_value.to_numpy()]] = self._size + np.arange(len(parsed))
        self._size += len(parsed)
        return numbers

    def _parse(self, cells: pl.Series) -> pl.DataFrame:
        """Return a column for each field of `LabValue`. Plain numbers need no Python loop."""
        exact = {"comparator": pl.lit(EXACT), "unit": None}
        if cells.dtype.is_numeric():
            # Through text, so that a 32-bit 6.4 does not become 6.400000095.
            numbers = cells.cast(pl.String) if cells.dtype == pl.Float32 else cells
            plain = numbers.cast(pl.Float64).to_frame("number")
            return plain.with_columns(**exact, mark=None, is_ambiguous=False).cast(_PARSED)
        text = cells.cast(pl.String).str.strip_chars().alias("text")
        parsed = text.to_frame().select(
            number=pl.col("text").cast(pl.Float64, strict=False),
            **exact,
            mark=pl.when(pl.col("text").str.contains(".", literal=True)).then(pl.lit(".")),
            is_ambiguous=pl.col("text").str.contains(AMBIGUOUS_NUMBER),
        )
        is_plain = parsed["number"].is_not_null()
        others = text.filter(~is_plain)
        values = {cell: value for cell in others.unique() if (value := parse_lab_value(cell))}
        is_blank = others.str.to_lowercase().is_in(MISSING)
        n_unreadable = int((~others.is_in(list(values)) & ~is_blank).sum())
        self._context.account.skip(ALL_FILES, "values", n_unreadable, "text that gives no value")
        table = pl.DataFrame(list(values.values()), _PARSED, orient="row")
        positions = text.replace_strict(list(values), range(len(values)), default=None)
        return pl.DataFrame(
            column.cast(dtype).zip_with(is_plain, table[name].gather(positions.cast(pl.UInt32)))
            for column, (name, dtype) in zip(parsed, _PARSED.items(), strict=True)
        )

    def results(
        self,
        by_row: sparse.csr_array,
        numbers: NDArray[np.int32],
        codes: NDArray[np.int32],
        times: Times | None,
        code_names: Sequence[str],
    ) -> LabResults:
        """Return the results with these `numbers`, which are the columns of `by_row`."""
        account = self._context.account
        parsed = pl.concat(self._parts)
        values = self._resolve_ambiguous(parsed)[numbers]
        is_used = np.bincount(by_row.indices, minlength=len(numbers)).astype(bool)
        n_used = len(np.unique(numbers[is_used]))
        account.skip(ALL_FILES, "values", self._size - n_used, "the event is not counted")
        if not (is_clear := np.isfinite(values)).all():
            n_used -= (n_unclear := len(np.unique(numbers[is_used & ~is_clear])))
            self._warn_of_ambiguous(n_unclear)
            by_row, numbers, codes, values = (
                by_row[:, is_clear],
                numbers[is_clear],
                codes[is_clear],
                values[is_clear],
            )
            times = None if times is None else times[is_clear]
        account.use(ALL_FILES, "values", n_used, "read")
        units, comparators = (parsed[name].to_numpy()[numbers] for name in ("unit", "comparator"))
        unit_names = self._units.names().to_list()
        return LabResults(
            by_row, codes, units, values, comparators, times, list(code_names), unit_names
        )

    def _resolve_ambiguous(self, parsed: pl.DataFrame) -> NDArray[np.float64]:
        """Read numbers such as 1,234 by the decimal mark of the other values, or else as NaN."""
        marks = [mark for mark in ".," if self._clear_marks[mark]]
        decimal = self._context.options.decimal or (marks[0] if len(marks) == 1 else None)
        comma_factor, point_factor = {".": (1e3, 1.0), ",": (1.0, 1e3), None: (np.nan, 1.0)}[
            decimal
        ]
        factors = parsed["ambiguous_comma"].replace_strict(
            {True: comma_factor, False: point_factor}, default=1.0, return_dtype=pl.Float64
        )
        return (parsed["number"] * factors).to_numpy()

    def _warn_of_ambiguous(self, number: int) -> None:
        if number:
            self._context.account.skip(ALL_FILES, "values", number, "an ambiguous decimal mark")
            self._context.warn(
                CohortWarning.lab_values_left_out,
                f"{number:,} lab values such as 1,234 are left out, because the comma may mark "
                "decimals or thousands. Set `decimal` to '.' or ','.",
            )


def _unit_names(units: pl.Series) -> pl.Series:
    names = units.cast(pl.String).str.strip_chars().fill_null(NO_UNIT)
    return names.set(names.str.to_lowercase().is_in(MISSING), NO_UNIT)
