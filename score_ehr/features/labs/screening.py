"""Decide which lab values can be used."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from score_ehr.features.labs.analyte import Limits

# Numbers that systems write in place of a result. The first kind is a placeholder wherever it is
# outside the usual range, and the second only where it is far outside.
_LONG_PLACEHOLDERS = [
    *(10.0**digits - step for digits in range(3, 11) for step in (1, 0.1, 0.01)),
    *(1 - 10.0**digits for digits in range(2, 11)),
    *(7777.0, 8888.0, 9998.0, 88888.0),
]
_SHORT_PLACEHOLDERS = [0.0, -1.0, -9.0, 99.0, 99.9, 99.99, 777.0, 888.0]
PLACEHOLDERS = frozenset(_LONG_PLACEHOLDERS + _SHORT_PLACEHOLDERS)


class Finding(IntEnum):
    """What screening found. Values are used up to and including EXTREME."""

    USUAL = 0
    EXTREME = 1
    IMPOSSIBLE = 2
    UNIT_IN_DOUBT = 3
    OTHER_UNIT = 4


def screen(
    values: NDArray[np.float64], limits: Limits, is_unit_known: NDArray[np.bool_] | bool
) -> NDArray[np.int8]:
    """Return a `Finding` for each value. Each limit may be an array with an entry for each."""
    findings = np.zeros(len(values), np.int8)
    is_unusual = (values < limits.usual_low) | (values > limits.usual_high)
    if not is_unusual.any():
        return findings
    is_far = (values < limits.far_low) | (values > limits.far_high)
    is_impossible = (values < limits.possible_low) | (values > limits.possible_high)
    is_placeholder = np.zeros(len(values), bool)
    for rows, numbers in ((is_unusual, _LONG_PLACEHOLDERS), (is_far, _SHORT_PLACEHOLDERS)):
        is_placeholder[rows] |= (values[rows, None] == numbers).any(axis=1)
    if is_far.any():
        findings[is_far] = Finding.EXTREME
        findings[is_impossible] = Finding.IMPOSSIBLE
        findings[is_far & np.logical_not(is_unit_known)] = Finding.UNIT_IN_DOUBT
    findings[is_placeholder] = Finding.IMPOSSIBLE
    return findings
