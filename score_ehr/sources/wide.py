"""A wide table: a row for each patient or visit, a column for each code."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.non_code_columns import bookkeeping_columns
from score_ehr.cohort.patient_table import PatientRowsBuilder
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.cells import Column, to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table, as_text

_UNKNOWN = "unknown to the model"
_ADVICE = " If the column is no code count, list it in `covariates` or `ignore`."


def read_wide(table: Table, context: ReadContext, beside: Table | None) -> Cohort:
    patient_rows = PatientRowsBuilder(table, context, (), beside)
    positions, unread = _code_columns(
        table, context, {*patient_rows.positions, *patient_rows.of_review}
    )
    unnamed = [
        p for p, name in enumerate(table.header) if not name and p not in (0, patient_rows.id)
    ]
    tallied = [
        p
        for p, why in table.why_unread.items()
        if p is not None and why == _UNKNOWN and table.is_plain(p)
    ]
    blocks, blanks, size, strange = [], 0, 0, 0
    for batch in table.batches([*patient_rows.positions, *positions, *unnamed, *tallied]):
        patient_rows.add(batch)
        strange += _cells_above_zero(batch, tallied)
        for position in unnamed if isinstance(table.header_row, int) else ():
            column = batch.column(position)
            column.refuse(column.text.is_not_null(), "stands in a column that has no name.")
        block, blank = _count_block(batch, positions)
        blocks.append(block)
        blanks, size = blanks + blank, size + block.nnz
        context.limits.check("max_counts", size, "cohort")
        context.progress(table.source.fraction_read)
    if patient_rows.is_redcap:
        patient_rows.fill_from_other_rows()
    codes = [table.header[position] for position in positions]
    cohort = Cohort(
        "wide",
        patient_rows.build(),
        codes,
        sparse.vstack(blocks, format="csr"),
        blanks,
        unread,
        strange,
    )
    return _with_counts_in_every_form(cohort, context) if patient_rows.is_redcap else cohort


def _with_counts_in_every_form(cohort: Cohort, context: ReadContext) -> Cohort:
    """REDCap's row for a repeating form has no counts of its own: they are the record's."""
    has_counts = np.diff(cohort.counts.indptr) > 0
    rows = pl.DataFrame({"id": cohort.patient_rows.ids, "filled": has_counts}).with_row_index("row")
    nearest = pl.when("filled").then("row").forward_fill().backward_fill().over("id")
    sources = (
        rows.select(nearest.fill_null(pl.col("row").first().over("id"))).to_series().to_numpy()
    )
    folded = replace(cohort, counts=cohort.counts[sources], blank_counts=0)
    return folded.take(np.unique(sources)) if context.labels == "unread" else folded


def note_absent_codes(absent: list[str], context: ReadContext) -> None:
    if absent:
        message = f"{len(absent):,} of the model's codes have no column and count zero"
        context.warn(CohortWarning.absent_codes, f"{message}: {format_examples(absent)}.")


def _code_columns(
    table: Table, context: ReadContext, taken: set[int | None]
) -> tuple[list[int], list[str]]:
    """The positions of the columns to count, and the names of those a model has no use for."""
    taken = taken | {table.find(name) for name in context.options.ignore}
    free = [p for p, name in enumerate(table.header) if name and p not in taken]
    for position, what in bookkeeping_columns(table, free).items():
        # A model that was trained with such a column goes on counting it.
        if not (context.is_known and context.is_known(table.header[position])):
            table.why_unread[position] = what
    codes = {p: table.header[p] for p in free if p not in table.why_unread}
    if table.header[0] == "":
        table.why_unread[0] = "row numbers"
    for name, times in Counter(codes.values()).items():
        if times > 1:
            raise table.origin.error("several columns have this name.", table.header_row, name)
    if context.is_known is not None:
        known = [p for p, name in codes.items() if context.is_known(name)]
        unknown = sorted(set(codes) - set(known))
        table.why_unread |= dict.fromkeys(unknown, _UNKNOWN)
        return known, [codes[p] for p in unknown]
    if absent := [name for name in context.options.ignore if table.find(name) is None]:
        context.warn(
            CohortWarning.ignored_absent,
            f"No column matches these in `ignore`: {format_examples(absent)}.",
        )
    return list(codes), []


@dataclass(frozen=True)
class _Cells(Column):
    """Cells picked from many columns."""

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


def _count_block(batch: RowBatch, positions: list[int]) -> tuple[sparse.csr_array, int]:
    """Nearly every cell is zero, so all columns of one type are sifted at once."""
    height, blanks = len(batch.rows), 0
    block = sparse.csr_array((height, len(positions)))
    headers = np.array([batch.table.header[position] for position in positions], dtype=object)
    by_type = defaultdict(list)
    for code, position in enumerate(positions):
        by_type[batch.cells[position].type].append(code)
    for kind, codes in by_type.items():
        cells = pa.concat_arrays([c for code in codes for c in batch.cells[positions[code]].chunks])
        blanks += cells.null_count
        if kind == pa.string():
            empty = pc.equal(cells, "")
            blanks += empty.true_count
            wanted = pc.and_not(pc.not_equal(cells, "0"), empty)
        else:
            wanted = pc.not_equal(cells, pa.scalar(0, kind))
        found = pc.indices_nonzero(wanted).to_numpy().astype(np.int32)
        rows, columns = found % height, np.array(codes, dtype=np.int32)[found // height]
        text = as_text(cells.filter(wanted))
        picked = _Cells("", text, batch.rows[rows], batch.table.origin, headers[columns])
        counts, blank = to_counts(picked, _ADVICE)
        block += sparse.csr_array((counts, (rows, columns)), shape=block.shape)
        blanks += blank
    return block, blanks
