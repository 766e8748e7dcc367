"""The window around an index date, and the covariates that a dated record implies."""

import numpy as np
from numpy.typing import NDArray

from score_ehr.cohort.dates import DAY
from score_ehr.options import CohortOptions
from score_ehr.spelling import fold_column

Times = NDArray[np.int64]
# Seconds since 1970 that enclose the years 1 to 9999.
EARLIEST, LATEST = -(2**36) + DAY, 2**38
DEMOGRAPHICS = ("age", "female", "sex")
UTILIZATION = "utilization"
_SYNONYMS = {"gender": "sex", "utilisation": UTILIZATION}


def derived_kind(covariate: str) -> str:
    folded = fold_column(covariate)
    return _SYNONYMS.get(folded, folded)


def window(index: Times, options: CohortOptions) -> tuple[Times, Times]:
    """From the first second counted to the first one not counted: whole days, both ends in."""
    midnight = index - index % DAY
    before, after = options.window_days_before, options.window_days_after
    start = np.full_like(index, EARLIEST) if before is None else midnight - before * DAY
    end = np.full_like(index, LATEST) if after is None else midnight + (after + 1) * DAY
    return np.maximum(start, EARLIEST), end


def completed_years(born: Times, at: Times) -> Times:
    def calendar(times: Times) -> Times:
        """The date as a number that reads YYYYMMDD."""
        days = (times // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        return year * 10_000 + month * 100 + (days - months).astype(np.int64)

    return (calendar(at) - calendar(born)) // 10_000
