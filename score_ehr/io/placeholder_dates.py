"""Tell dates that stand for "unknown", such as 9999-12-31, from real and from shifted dates."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

from score_ehr.io.dates import DAY, UNDATED, Times, seconds

YEAR = 365 * DAY
# A real date further in the future than this has been shifted for de-identification.
DATE_SHIFT_THRESHOLD = 5 * YEAR
_FIRST_PLAUSIBLE, _LAST_SHIFTED = seconds(date(1910, 1, 1)), seconds(date(4000, 1, 1))
# The first and last dates of databases and spreadsheets, and the usual choices of data providers.
CONVENTIONAL_DATES = np.array(
    [
        seconds(date.fromisoformat(day))
        for day in (
            *("0001-01-01", "1000-01-01", "1753-01-01", "1800-01-01", "1840-12-31", "1858-11-17"),
            *("1860-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1902-02-02"),
            *("1903-03-03", "1904-01-01", "1909-09-09", "1911-11-11", "1960-01-01", "1969-12-31"),
            *("1970-01-01", "2037-07-07", "2049-12-31", "2050-01-01", "2079-06-06", "2099-01-01"),
            *("2099-12-31", "2100-01-01", "2199-12-31", "2200-01-01", "2262-04-11", "2500-01-01"),
            *("2999-01-01", "2999-12-31", "3000-01-01"),
        )
    ]
)
# A conventional date is real if another date is this near to it.
_NEIGHBOURHOOD = 5 * YEAR
# Dates were shifted if most are implausible, or at least this number and this share of them.
_MIN_SHIFTED_DAYS, _MIN_SHIFTED_SHARE = 30, 0.1


def placeholder_days(days: Times) -> Times:
    """Return the placeholders among sorted, distinct days, each given as its midnight."""
    is_conventional = np.isin(days, CONVENTIONAL_DATES)
    ordinary = days[~is_conventional & (days < _LAST_SHIFTED)]
    first, last = _FIRST_PLAUSIBLE, seconds(date.today()) + DATE_SHIFT_THRESHOLD
    if _are_shifted(ordinary < first):
        first = ordinary[0] - _NEIGHBOURHOOD
    if _are_shifted(ordinary > last):
        last = ordinary[-1] + _NEIGHBOURHOOD
    near = np.searchsorted(ordinary, [days - _NEIGHBOURHOOD, days + _NEIGHBOURHOOD])
    is_isolated = near[0] == near[1]
    return days[(days < first) | (days > last) | (is_conventional & is_isolated)]


def are_placeholders(times: Times) -> NDArray[np.bool_]:
    """Whether each time falls on a placeholder day, judged by all of the times."""
    days = np.where(times == UNDATED, UNDATED, times - times % DAY)
    return np.isin(days, placeholder_days(np.unique(days[times != UNDATED])))


def _are_shifted(is_implausible: NDArray[np.bool_]) -> bool:
    number, total = int(is_implausible.sum()), len(is_implausible)
    return 2 * number > total or number >= max(_MIN_SHIFTED_DAYS, _MIN_SHIFTED_SHARE * total)
