"""Columns and rows that hold whole numbers, and are no codes and no patients."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtr

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_table import REDCAP_NAMES
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples, quote
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import to_numbers
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS, Spellings, fold_column

NOT_A_CODE = re.compile(
    r"(?i:age_.*|sex|gender|(fe)?male|race|ethnicity|zip(.?code)?|mrn|label|outcome|bmi|sum"
    r"|(row.?|grand.?|sub)?totals?|total[_ ].*|.*utili[sz]ation|(.*[_ ])?(id|date|year|value)"
    r"|(\w*_)?(age|fold)|n(um)?_(codes|visits|encounters))|[A-Za-z]*[a-z](Id|ID|Date|Year|Age)"
)
_ID_NAMES = frozenset(map(fold_column, ID_NAMES))
# With fewer rows, a real code's counts can look like anything.
_TELLING_ROWS = 20
_LEAST_MEASUREMENT = 10
_LEAST_STEADY_VALUE, _CHANCE_OF_SO_STEADY = 3, 1e-3


def bookkeeping_columns(table: Table, free: Sequence[int]) -> dict[int, str]:
    """Those that their name and first rows give away, with what they are."""
    found = {p: "REDCap's bookkeeping" for p in free if table.header[p].lower() in REDCAP_NAMES}
    numbered = [p for p in free if ROW_NUMBERS.fullmatch(table.header[p])]
    named_as_ids = [p for p in free if fold_column(table.header[p]) in _ID_NAMES]
    first = table.peek([*numbered, *named_as_ids]) if numbered or named_as_ids else None
    if first is None:
        return found
    for position in numbered:
        cells, name = first.column(position).text, table.header[position]
        # X and index may be codes, but no code has another count in every row.
        if position == 0 or name.startswith("Unnamed") or cells.n_unique() == len(cells) > 1:
            found[position] = "row numbers"
    for position in named_as_ids:
        column = first.column(position)
        could_be_a_word = table.header[position].lower() == "patient"
        if not (could_be_a_word and (to_numbers(column) == 0).any()):
            found[position] = "another id"
    return found


def without_non_codes(cohort: Cohort, context: ReadContext) -> Cohort:
    """A training table without what is surely no code, and a warning of what may be none."""
    _refuse_row_of_totals(cohort)
    spellings = Spellings.of(cohort.codes)
    anchors = set(map(spellings.get, context.options.anchors))
    evident = {
        j: what
        for j, what in _evident_non_codes(cohort.counts).items()
        if cohort.codes[j] not in anchors
    }
    if cohort.is_precounted:
        cohort = _without(evident, cohort, context)
        suspects = _named_as_non_codes(cohort.codes) | _like_measurements(cohort.counts)
        places = "`covariates` or `ignore`"
    else:  # its rows may well be events, such as weighings coded BMI, so it takes more to doubt
        suspects = _named_as_non_codes(cohort.codes) & _like_measurements(cohort.counts)
        suspects.update(evident)
        places = "`ignore`"
    excused = anchors | set(map(spellings.get, context.options.ignore))
    if doubtful := [code for j in sorted(suspects) if (code := cohort.codes[j]) not in excused]:
        context.warn(
            CohortWarning.doubtful_code_columns,
            "These are counted as codes, though their names or values suggest otherwise: "
            f"{format_examples(doubtful)}. If they are not, list them in {places}.",
        )
    return cohort


def _without(columns: dict[int, str], cohort: Cohort, context: ReadContext) -> Cohort:
    if not columns:
        return cohort
    for column, what in columns.items():
        context.account.skip(ALL_FILES, "codes", [cohort.codes[column]], what)
        context.warn(
            CohortWarning.not_a_code,
            f"The column {quote(cohort.codes[column])} holds {what}, and is not counted.",
        )
    kept = [column for column in range(len(cohort.codes)) if column not in columns]
    return replace(cohort, codes=[cohort.codes[j] for j in kept], counts=cohort.counts[:, kept])


def _refuse_row_of_totals(cohort: Cohort) -> None:
    counts = cohort.counts
    if np.count_nonzero(np.diff(counts.indptr)) < _TELLING_ROWS:
        return
    fullest = int(counts.sum(axis=1).argmax())
    if (2 * counts[[fullest]].toarray() == counts.sum(axis=0)).all():
        raise file_error(
            "cohort",
            f"the counts of {quote(cohort.patient_rows.ids[fullest])} are the totals of everyone "
            "else's, so that is no patient. Remove it.",
        )


def _evident_non_codes(counts: sparse.csr_array) -> dict[int, str]:
    """Columns whose values alone show what they are."""
    rows, width = counts.shape
    if rows < _TELLING_ROWS or width < 2:
        return {}
    found = {j: "row numbers" for j, span in _never_repeating(counts).items() if span == rows - 1}
    totals = np.bincount(counts.indices, counts.data, width)
    totals[list(found)] = 0
    largest = int(totals.argmax())
    is_half = np.count_nonzero(totals) > 3 and 2 * totals[largest] == totals.sum()
    if is_half and (counts @ (totals > 0) == 2 * counts[:, [largest]].toarray().ravel()).all():
        found[largest] = "the total of the other codes"
    return found


def _never_repeating(counts: sparse.csr_array) -> dict[int, float]:
    """The columns with another value in every row, each with the span of its values."""
    rows, width = counts.shape
    totals = np.bincount(counts.indices, counts.data, width)
    full = np.flatnonzero((_filled(counts) >= rows - 1) & (2 * totals >= rows * (rows - 1)))
    steps = np.diff(np.sort(counts[:, full].toarray(), axis=0), axis=0)
    distinct = steps.all(axis=0)
    return dict(zip(full[distinct].tolist(), steps.sum(axis=0)[distinct].tolist(), strict=True))


def _named_as_non_codes(codes: Sequence[str]) -> set[int]:
    return {j for j, code in enumerate(codes) if NOT_A_CODE.fullmatch(code)}


def _like_measurements(counts: sparse.csr_array) -> set[int]:
    """Years, ids and lab values are never small, never repeat, or vary less than counts can.

    A code's count is small for some of the patients who have it.
    """
    width, filled = counts.shape[1], _filled(counts)
    found = _filled(counts, _LEAST_MEASUREMENT) == 0
    sums, squares = (np.bincount(counts.indices, counts.data**k, width) for k in (1, 2))
    # Poisson's dispersion test
    dispersion = np.maximum(filled * squares / np.maximum(sums, 1) - sums, 0)
    is_steady = chdtr(np.maximum(filled - 1, 1), dispersion) < _CHANCE_OF_SO_STEADY
    found |= is_steady & (_filled(counts, _LEAST_STEADY_VALUE) == 0)
    found[list(_never_repeating(counts))] = True
    suspects = np.flatnonzero(found & (filled >= _TELLING_ROWS))
    # If most columns are so, the records are simply long.
    return set(suspects.tolist()) if 2 * len(suspects) <= np.count_nonzero(filled) else set()


def _filled(counts: sparse.csr_array, below: float | None = None) -> NDArray[np.intp]:
    columns = counts.indices if below is None else counts.indices[counts.data < below]
    return np.bincount(columns, minlength=counts.shape[1])
