"""The columns of a wide table that hold whole numbers and are no code counts."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.cells import to_numbers
from score_ehr.cohort.roster import REDCAP_NAMES
from score_ehr.cohort.tables import Table
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS, fold_column

NOT_A_CODE = re.compile(
    r"(?i)age(_.*)?|sex|gender|(fe)?male|race|ethnicity|zip(.?code)?|mrn|label|outcome|bmi|sum"
    r"|(row.?|grand.?)?totals?|total[_ ].*|.*utili[sz]ation|(.*[_ ])?(id|date|year|value)"
)
_ID_NAMES = frozenset(map(fold_column, ID_NAMES))
# With fewer rows, a real code's counts can look like anything.
_TELLING_ROWS = 20
_LEAST_MEASUREMENT = 10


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


def evident_non_codes(counts: sparse.csr_array) -> dict[int, str]:
    """Columns whose values alone show what they are."""
    rows, width = counts.shape
    if rows < _TELLING_ROWS or width < 2:
        return {}
    found, filled = {}, np.bincount(counts.indices, minlength=width)
    totals = np.bincount(counts.indices, counts.data, width)
    for column in np.flatnonzero((filled >= rows - 1) & (2 * totals >= rows * (rows - 1))).tolist():
        if (np.diff(np.sort(_values(counts, column))) == 1).all():
            found[column] = "row numbers"
    totals[list(found)] = 0
    largest = int(totals.argmax())
    is_half = np.count_nonzero(totals) > 3 and 2 * totals[largest] == totals.sum()
    if is_half and (counts @ (totals > 0) == 2 * _values(counts, largest)).all():
        found[largest] = "the total of the other codes"
    return found


def like_measurements(counts: sparse.csr_array) -> list[int]:
    """Years, ages, ids and lab values are never small. A code is, for some patient who has it."""
    width = counts.shape[1]
    filled = np.bincount(counts.indices, minlength=width)
    small = np.bincount(counts.indices[counts.data < _LEAST_MEASUREMENT], minlength=width)
    found = np.flatnonzero((filled >= _TELLING_ROWS) & (small == 0))
    # If most columns are so, the records are simply long.
    return found.tolist() if 2 * len(found) <= np.count_nonzero(filled) else []


def _values(counts: sparse.csr_array, column: int) -> NDArray[np.float64]:
    return np.asarray(counts[:, [column]].toarray().ravel())
