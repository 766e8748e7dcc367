"""Notice numbers such as 999 that stand for a missing count, covariate or id."""

import numpy as np
from numpy.typing import NDArray

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.read_context import ReadContext

# These are seldom real, so they are suspect even in the record of a single patient.
LONG_MISSING_CODES = frozenset(sign * (10**n - 1) for n in range(3, 10) for sign in (1, -1))
# Surveys also use 777, 888, 997 and 998, for answers such as "refused".
_MISSING_CODES = sorted(
    code
    for nines in (10**n - 1 for n in range(2, 10))
    for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)
)
_NEGATIVE_MISSING_CODES = [-1, -7, -8, -9, *(-code for code in _MISSING_CODES)]
# A missing code is at least this many times as large as every real value.
_GAP = 3
# With fewer patients than this, only a gap of _WIDE_GAP rules out chance.
_MIN_PATIENTS, _WIDE_GAP = 3, 10
_MIN_DISTINCT_VALUES = 5
# Ids often start at 0, and among a few patients the first may have far the longest record.
_MIN_COHORT_FOR_ZERO = 20
_PLACEHOLDER_ID = r"^(0+|-1|-9+|9{4,})$"


def warn_of_placeholder_counts(cohort: Cohort, context: ReadContext) -> None:
    counts = cohort.counts
    large = np.flatnonzero(counts.data >= _MISSING_CODES[0])
    cells = large[np.isin(counts.data[large], _MISSING_CODES)]
    if not len(cells):
        return
    values, columns = counts.data[cells], counts.indices[cells]
    rows = np.searchsorted(counts.indptr, cells, "right") - 1
    real_counts = counts.data.copy()
    real_counts[cells] = 0
    largest = np.zeros(counts.shape[1])
    np.maximum.at(largest, counts.indices, real_counts)
    is_suspect = values > _WIDE_GAP * largest.max()
    for value in np.unique(values):
        stands_out = (values == value) & (value > _GAP * largest[columns])
        if cohort.patient_rows.ids.gather(rows[stands_out]).n_unique() >= _MIN_PATIENTS:
            is_suspect |= stands_out
    if is_suspect.any():
        numbers = " and ".join(f"{value:.0f}" for value in np.unique(values[is_suspect]))
        codes = format_examples(cohort.codes[j] for j in np.unique(columns[is_suspect]))
        context.warn(
            CohortWarning.placeholder_values,
            f"{len(np.unique(rows[is_suspect])):,} rows have a count of {numbers}, far above the "
            f"other counts of {codes}. It was counted as it is. If it marks missing data, leave "
            "those cells blank or remove the rows.",
        )


def outlying_missing_codes(distinct: NDArray[np.float64]) -> list[float]:
    """Return those of a covariate's distinct values that appear to mark missing data."""
    is_code = np.isin(distinct, _MISSING_CODES + _NEGATIVE_MISSING_CODES)
    codes, real = distinct[is_code], distinct[~is_code]
    if not len(real):
        return []
    is_outlying = np.abs(codes) > _GAP * max(np.abs(real).max(), 1)
    # A scale may run from -1 to 1, but a measurement that is otherwise positive cannot be -1.
    if len(real) >= _MIN_DISTINCT_VALUES and real.min() > 0:
        is_outlying |= codes < 0
    return codes[is_outlying].tolist()


def warn_of_placeholder_ids(cohort: Cohort, context: ReadContext) -> None:
    """Warn of an id such as 0 or 999999 that appears to pool the records of unknown patients."""
    ids = cohort.patient_rows.ids
    is_candidate = ids.str.contains(_PLACEHOLDER_ID).to_numpy()
    if not is_candidate.any() or is_candidate.all():
        return
    sizes = cohort.counts.sum(axis=1)
    patients = ids.rank("dense").to_numpy()
    sizes = np.bincount(patients, sizes)[patients]
    is_negative = ids.str.starts_with("-").to_numpy()
    is_suspect = sizes > _GAP * max(sizes[~is_candidate].max(), _GAP)
    if patients.max() < _MIN_COHORT_FOR_ZERO:
        is_suspect &= (ids != "0").to_numpy()
    if not is_negative[~is_candidate].any():
        is_suspect |= is_negative
    if (is_suspect & is_candidate).any():
        context.warn(
            CohortWarning.placeholder_values,
            "An id such as 0, -1 or 999999 appears to stand for unknown patients, but was counted "
            "as one patient. If it is not a real id, remove its rows.",
        )
