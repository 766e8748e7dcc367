"""Detect integer columns that are not code counts, and rows that are not patients."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtr

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.read_patient_rows import REDCAP_NAMES
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples, quote
from score_ehr.io.cells import to_numbers
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS, Spellings, fold_column, starts_with

NON_CODE_NAME = re.compile(
    r"(?i:age_.*|sex|gender|(fe)?male|race|ethnicity|zip(.?code)?|mrn|label|outcome|bmi|sum"
    r"|(row.?|grand.?|sub)?totals?|total[_ ].*|.*utili[sz]ation|(.*[_ ])?(id|date|year|value)"
    r"|(\w*_)?(age|fold)|n(um)?_(codes|visits|encounters))|[A-Za-z]*[a-z](Id|ID|Date|Year|Age)"
)
# What pandas, R and spreadsheets call the margins of a cross-tabulation.
_MARGIN_NAME = re.compile(r"(?i)[(_]*(all|overall|sum|(row|grand)?[ _]?totals?)[)_:]*")
_TOTAL = "the total of the other codes"
_ID_NAMES = frozenset(map(fold_column, ID_NAMES))
# With fewer rows than this, the values cannot show whether a column is a code.
_MIN_ROWS = 20
_MIN_MEASUREMENT = 10
_MIN_UNDERDISPERSED_VALUE, _UNDERDISPERSION_P_VALUE = 3, 1e-3


def bookkeeping_columns(table: Table, free: Sequence[int]) -> dict[int, str]:
    """Find row numbers, extra ids and REDCap fields from their names and first rows.

    Returns a description of each, by position. Only the positions in `free` are checked.
    """
    descriptions = {
        p: "a REDCap system field" for p in free if table.header[p].lower() in REDCAP_NAMES
    }
    numbered = [p for p in free if ROW_NUMBERS.fullmatch(table.header[p])]
    named_as_ids = [p for p in free if fold_column(table.header[p]) in _ID_NAMES]
    first_batch = table.peek([*numbered, *named_as_ids]) if numbered or named_as_ids else None
    if first_batch is None:
        return descriptions
    for position in numbered:
        cells, name = first_batch.column(position).text, table.header[position]
        # "X" and "index" may be codes, but a code does not have a different count in every row.
        if position == 0 or name.startswith("Unnamed") or cells.n_unique() == len(cells) > 1:
            descriptions[position] = "row numbers"
    for position in named_as_ids:
        column = first_batch.column(position)
        could_be_a_code = table.header[position].lower() == "patient"
        if not (could_be_a_code and (to_numbers(column) == 0).any()):
            descriptions[position] = "another id"
    return descriptions


def without_non_codes(cohort: Cohort, context: ReadContext) -> Cohort:
    """Remove the columns that are clearly not codes, and warn of those that may not be."""
    margins = _margin_columns(cohort)
    if cohort.days is None:
        cohort, margins = _drop_columns(margins, cohort, context), {}
    spellings = Spellings.of(cohort.codes)
    anchors = set(map(spellings.get, context.options.anchors))
    non_codes = {
        j: description
        for j, description in (margins | _evident_non_codes(cohort.counts)).items()
        if cohort.codes[j] not in anchors
    }
    if cohort.is_precounted:
        cohort = _drop_columns(non_codes, cohort, context)
        suspects = _named_as_non_codes(cohort.codes) | _measurement_like_columns(cohort.counts)
        option_names = "`covariates` or `ignore`, or in `measurements` if they are lab values"
    else:
        # An event can have a code such as BMI, so both the name and the values must be unusual.
        if suspects := _named_as_non_codes(cohort.codes):
            suspects &= _measurement_like_columns(cohort.counts)
        suspects.update(non_codes)
        option_names = "`ignore`"
    exempt = anchors | set(map(spellings.get, context.options.ignore))
    patterns = [anchor for anchor in context.options.anchors if anchor.endswith("*")]
    suspect_codes = [
        code
        for j in sorted(suspects)
        if (code := cohort.codes[j]) not in exempt
        and not any(starts_with(code, pattern) for pattern in patterns)
    ]
    if suspect_codes:
        context.warn(
            CohortWarning.doubtful_code_columns,
            "These are counted as codes, though their names or values suggest otherwise: "
            f"{format_examples(suspect_codes)}. If they are not codes, list them in "
            f"{option_names}.",
        )
    return cohort


def _drop_columns(columns: dict[int, str], cohort: Cohort, context: ReadContext) -> Cohort:
    if not columns:
        return cohort
    for column, description in columns.items():
        context.account.skip(ALL_FILES, "codes", [cohort.codes[column]], description)
        context.warn(
            CohortWarning.not_a_code,
            f"The column {quote(cohort.codes[column])} holds {description}, and is not counted.",
        )
    kept = [column for column in range(len(cohort.codes)) if column not in columns]
    return replace(cohort, codes=[cohort.codes[j] for j in kept], counts=cohort.counts[:, kept])


def reject_row_of_totals(cohort: Cohort) -> None:
    counts, ids = cohort.counts, cohort.patient_rows.ids
    largest_row = int(counts.sum(axis=1).argmax())
    largest = counts[[largest_row]].toarray().ravel()
    others = counts.sum(axis=0) - largest
    if _MARGIN_NAME.fullmatch(ids[largest_row]):
        # Rows may have been removed after the totals were computed.
        is_total = others.any() and (largest >= others).all()
    else:
        is_total = (
            np.count_nonzero(np.diff(counts.indptr)) >= _MIN_ROWS and (largest == others).all()
        )
    if is_total:
        raise file_error(
            "cohort",
            f"the counts of {quote(ids[largest_row])} are the totals of all the other rows, so "
            "this row is not a patient. Remove it.",
        )


def _margin_columns(cohort: Cohort) -> dict[int, str]:
    """Find a column that is named as a total and holds one. ALL may also mean a leukaemia."""
    margins = {}
    for j in (j for j, code in enumerate(cohort.codes) if _MARGIN_NAME.fullmatch(code)):
        column = cohort.counts[:, [j]].toarray().ravel()
        others = cohort.counts.sum(axis=1) - column
        # Columns may have been removed after the totals were computed.
        if others.any() and (column >= others).all():
            margins[j] = _TOTAL
    return margins


def _evident_non_codes(counts: sparse.csr_array) -> dict[int, str]:
    """Find the columns whose values show them to be row numbers or totals."""
    rows, width = counts.shape
    if rows < _MIN_ROWS or width < 2:
        return {}
    totals = counts.sum(axis=0)
    spans = _all_distinct_columns(counts, totals)
    descriptions = {j: "row numbers" for j, span in spans.items() if span == rows - 1}
    totals[list(descriptions)] = 0
    largest = int(totals.argmax())
    is_half = np.count_nonzero(totals) > 3 and 2 * totals[largest] == totals.sum()
    if is_half and (counts @ (totals > 0) == 2 * counts[:, [largest]].toarray().ravel()).all():
        descriptions[largest] = _TOTAL
    return descriptions


def _all_distinct_columns(counts: sparse.csr_array, totals: NDArray) -> dict[int, float]:
    """Return the range (maximum minus minimum) of each column whose values are all distinct."""
    rows = counts.shape[0]
    is_large_enough = 2 * totals >= rows * (rows - 1)
    if not is_large_enough.any():
        return {}
    full = np.flatnonzero(is_large_enough & (_count_nonzero(counts) >= rows - 1))
    steps = np.diff(np.sort(counts[:, full].toarray(), axis=0), axis=0)
    distinct = steps.all(axis=0)
    return dict(zip(full[distinct].tolist(), steps.sum(axis=0)[distinct].tolist(), strict=True))


def _named_as_non_codes(codes: Sequence[str]) -> set[int]:
    return {j for j, code in enumerate(codes) if NON_CODE_NAME.fullmatch(code)}


def _measurement_like_columns(counts: sparse.csr_array) -> set[int]:
    """Find the columns that look like years, ids or lab values.

    Such values are never small, never repeat, or vary less than Poisson counts. A real code has a
    small count for some of the patients who have it, and if its counts are small, some patients
    do not have it at all.
    """
    width, n_nonzero = counts.shape[1], _count_nonzero(counts)
    is_suspect = _count_nonzero(counts, _MIN_MEASUREMENT) == 0
    sums, squares = (np.bincount(counts.indices, counts.data**k, width) for k in (1, 2))
    # Poisson's dispersion test
    dispersion = np.maximum(n_nonzero * squares / np.maximum(sums, 1) - sums, 0)
    is_underdispersed = chdtr(np.maximum(n_nonzero - 1, 1), dispersion) < _UNDERDISPERSION_P_VALUE
    is_never_zero = (n_nonzero == counts.shape[0]) & (sums > n_nonzero)
    is_never_small = _count_nonzero(counts, _MIN_UNDERDISPERSED_VALUE) == 0
    is_suspect |= is_underdispersed & (is_never_zero | is_never_small)
    is_suspect[list(_all_distinct_columns(counts, sums))] = True
    suspects = np.flatnonzero(is_suspect & (n_nonzero >= _MIN_ROWS))
    # If most columns look like this, the patients simply have long records.
    return set(suspects.tolist()) if 2 * len(suspects) <= np.count_nonzero(n_nonzero) else set()


def _count_nonzero(counts: sparse.csr_array, below: float | None = None) -> NDArray[np.intp]:
    """Count the non-zero cells of each column, optionally only those less than `below`."""
    columns = counts.indices if below is None else counts.indices[counts.data < below]
    return np.bincount(columns, minlength=counts.shape[1])
