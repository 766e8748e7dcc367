"""Read the counts of a wide table, and the patients that its other columns describe."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.non_code_columns import bookkeeping_columns
from score_ehr.cohort.read_patient_rows import PatientRowsBuilder
from score_ehr.cohort.source import EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.cells import Column, has_labelled_counts, to_counts
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table, as_text
from score_ehr.sources.wide.value_columns import ValueColumn, find_value_columns, read_value_cells

_UNKNOWN_TO_MODEL = "unknown to the model"
_NON_CODE_ADVICE = (
    " If the column is not a code count, list it in `covariates` or `ignore`. If it holds lab "
    "values, list it in `measurements`."
)


class WideSource(Source):
    detection_order = 99
    is_single_table = is_precounted = True
    derivable = ()

    _rows: PatientRowsBuilder
    _unread_columns: list[str]
    _rows_with_counts: list[NDArray[np.bool_]]
    _blank_counts = _unread_counts = 0

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        return True

    def events(self) -> Iterator[EventBatch]:
        self._warn_of_options_that_need_dates()
        try:
            yield from self._read(self.files.table)
        except CohortError as error:
            if self.charts is None or error.row is None or error.field != "cohort":
                raise
            message = (
                f"{error.message} The cohort has no column 'code', so it was read as "
                "wide. If it lists events, set `code_column`."
            )
            raise CohortError(message, error.field, error.row, error.column) from None

    def _read(self, table: Table) -> Iterator[EventBatch]:
        builder = self._rows = PatientRowsBuilder(table, self.context, (), self.charts)
        patient_columns = {*builder.positions, *builder.review_columns}
        positions, value_columns, self._unread_columns = _code_columns(
            table, self.context, patient_columns
        )
        names = [*(table.header[p] for p in positions), *(c.code for c in value_columns)]
        codes = pl.Series(names, dtype=pl.Enum(names))
        unnamed = [
            p for p, name in enumerate(table.header) if not name and p not in (0, builder.id)
        ]
        unknown = [
            position
            for position, reason in table.skip_reasons.items()
            if position is not None and reason == _UNKNOWN_TO_MODEL and table.is_plain(position)
        ]
        self._rows_with_counts, first_row = [], 0
        of_values = [p for column in value_columns for p in (column.position, column.unit_position)]
        for batch in table.batches(
            [*builder.positions, *positions, *of_values, *unnamed, *unknown]
        ):
            ids = builder.add(batch)
            self._unread_counts += _cells_above_zero(batch, unknown)
            for position in unnamed if isinstance(table.header_row, int) else ():
                column = batch.column(position)
                column.reject(column.text.is_not_null(), "is in a column that has no name.")
            block, blanks = _count_block(batch, positions)
            self._blank_counts += blanks
            cells = block.tocoo(copy=False)
            rows, columns, counts, values, units = cells.row, cells.col, cells.data, None, None
            if value_columns:  # each value also counts as one test
                filled = read_value_cells(batch, value_columns)
                none = pl.repeat(None, len(rows), dtype=pl.String, eager=True)
                values, units = pl.concat([none, filled.values]), pl.concat([none, filled.units])
                rows, columns = (
                    np.r_[rows, filled.rows],
                    np.r_[columns, filled.columns + len(positions)],
                )
                counts = np.r_[counts, np.ones(len(filled.rows))]
            self._rows_with_counts.append(np.bincount(rows, minlength=len(ids)) > 0)
            yield EventBatch(
                ids.gather(rows),
                codes.gather(columns),
                None,
                counts,
                values,
                units,
                row=rows + first_row,
            )
            first_row += len(ids)
            self.context.progress(table.file.fraction_read)
        if not first_row:
            raise table.origin.error("it has a header but no rows.")

    def summary(self, totals: EventTotals) -> SourceSummary:
        if self._rows.is_redcap:
            self._rows.fill_from_other_rows()
        rows = self._rows.build()
        summary = SourceSummary(
            has_dates=False,
            patient_rows=rows,
            blank_counts=self._blank_counts,
            unread_columns=self._unread_columns,
            unread_counts=self._unread_counts,
        )
        if not self._rows.is_redcap:
            return summary
        count_rows = _nearest_rows_with_counts(rows.ids, np.concatenate(self._rows_with_counts))
        if self.context.labels == "unread":  # the other rows only hold the answers of a form
            kept = np.unique(count_rows)
            rows, count_rows = rows.take(kept), count_rows[kept]
        return replace(summary, patient_rows=rows, count_rows=count_rows, blank_counts=0)

    def _warn_of_options_that_need_dates(self) -> None:
        if self.context.options.windowed:
            self.context.warn(
                CohortWarning.window_not_applied,
                "A wide table has no event dates, so its counts are assumed to be those of the "
                "window.",
            )
        if self.context.options.count_days:
            self.context.warn(
                CohortWarning.count_days_not_applied,
                "A wide table has no event dates, so its counts are assumed to be numbers of days.",
            )


def _nearest_rows_with_counts(ids: pl.Series, has_counts: NDArray[np.bool_]) -> NDArray[np.integer]:
    """Return, for each row, the nearest row of the same patient that has counts.

    REDCap leaves the counts blank in the rows of a repeating form.
    """
    rows = pl.DataFrame({"id": ids, "filled": has_counts}).with_row_index("row")
    nearest = pl.when("filled").then("row").forward_fill().backward_fill().over("id")
    return rows.select(nearest.fill_null(pl.col("row").first().over("id"))).to_series().to_numpy()


def warn_of_absent_codes(absent: list[str], context: ReadContext) -> None:
    if absent:
        message = f"{len(absent):,} of the model's codes have no column and are counted as zero"
        context.warn(CohortWarning.absent_codes, f"{message}: {format_examples(absent)}.")


def _code_columns(
    table: Table, context: ReadContext, reserved: set[int | None]
) -> tuple[list[int], list[ValueColumn], list[str]]:
    """Return the positions of counts, the columns of values, and the names unknown to a model."""
    reserved = reserved | {table.find(name) for name in context.options.ignore}
    candidates = [p for p, name in enumerate(table.header) if name and p not in reserved]
    for position, description in bookkeeping_columns(table, candidates).items():
        # A model that was trained with such a column must still count it.
        if not (context.trained and context.trained.is_known(table.header[position])):
            table.skip_reasons[position] = description
    codes = {p: table.header[p] for p in candidates if p not in table.skip_reasons}
    value_columns = find_value_columns(table, list(codes), context)
    for column in value_columns:
        codes[column.position] = column.code
        if column.unit_position is not None:
            del codes[column.unit_position]
    of_values = {column.position for column in value_columns}
    if table.header[0] == "":
        table.skip_reasons[0] = "row numbers"
    for name, occurrences in Counter(codes.values()).items():
        if occurrences > 1:
            cause = "several columns have this name."
            if any(column.code == name and column.unit for column in value_columns):
                cause = "several columns have this code, apart from its unit. Keep only one."
            raise table.origin.error(cause, table.header_row, name)
    if context.trained is not None:
        known = [p for p, name in codes.items() if context.trained.is_known(name)]
        unknown = sorted(set(codes) - set(known))
        table.skip_reasons |= dict.fromkeys(unknown, _UNKNOWN_TO_MODEL)
        value_columns = [column for column in value_columns if column.position not in unknown]
        return [p for p in known if p not in of_values], value_columns, [codes[p] for p in unknown]
    if absent := [name for name in context.options.ignore if table.find(name) is None]:
        context.warn(
            CohortWarning.ignored_absent,
            f"No column matches these in `ignore`: {format_examples(absent)}.",
        )
    return [p for p in codes if p not in of_values], value_columns, []


@dataclass(frozen=True)
class _Cells(Column):
    """Cells selected from several columns. An error names the cell's own column."""

    headers: NDArray[np.object_]

    def take(self, positions: NDArray[np.integer]) -> "_Cells":
        taken = super().take(positions)
        return _Cells("", taken.text, taken.rows, self.origin, self.headers[positions])

    def error(self, position: int, cause: str) -> CohortError:
        return Column(self.headers[position], self.text, self.rows, self.origin).error(
            position, cause
        )


def _cells_above_zero(batch: RowBatch, positions: list[int]) -> int:
    if not positions:
        return 0
    cells = pa.chunked_array(
        [c for p in positions for c in batch.cells[p].cast(pa.string()).chunks], pa.string()
    )
    filled = cells.filter(pc.not_equal(cells, "0"))
    return int(pc.sum(pc.match_substring_regex(filled, r"^\s*[1-9]\d*(\.0*)?\s*$")).as_py() or 0)


def _without_value_labels(batch: RowBatch, positions: list[int]) -> RowBatch:
    table = batch.table
    if not table.origin.values_by_label:
        return batch
    numbers = {
        p: pa.chunked_array([batch.column(p).without_value_labels().text.to_arrow()])
        for p in positions
        if has_labelled_counts(table.header[p], table.origin)
    }
    as_strings = {p: cells.cast(pa.string()) for p, cells in numbers.items()}
    return replace(batch, cells=batch.cells | as_strings)


def _count_block(batch: RowBatch, positions: list[int]) -> tuple[sparse.csr_array, int]:
    """Return a batch's counts and its number of blank cells.

    Nearly every cell is zero, so the zeros are filtered out of all columns of one type at once.
    """
    height, blanks = len(batch.rows), 0
    block = sparse.csr_array((height, len(positions)))
    headers = np.array([batch.table.header[position] for position in positions], dtype=object)
    batch = _without_value_labels(batch, positions)
    by_type = defaultdict(list)
    for code, position in enumerate(positions):
        by_type[batch.cells[position].type].append(code)
    for kind, codes in by_type.items():
        cells = pa.concat_arrays([c for code in codes for c in batch.cells[positions[code]].chunks])
        blanks += cells.null_count
        if kind == pa.string():
            empty = pc.equal(cells, "")
            blanks += empty.true_count
            is_nonzero = pc.and_not(pc.not_equal(cells, "0"), empty)
        else:
            is_nonzero = pc.not_equal(cells, pa.scalar(0, kind))
        indices = pc.indices_nonzero(is_nonzero).to_numpy().astype(np.int32)
        rows, columns = indices % height, np.array(codes, dtype=np.int32)[indices // height]
        text = as_text(cells.filter(is_nonzero))
        nonzero_cells = _Cells("", text, batch.rows[rows], batch.table.origin, headers[columns])
        counts, missing = to_counts(nonzero_cells, _NON_CODE_ADVICE)
        block += sparse.csr_array((counts, (rows, columns)), shape=block.shape)
        blanks += missing
    return block, blanks
