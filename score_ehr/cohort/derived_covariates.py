"""The window around an index date, and the covariates that a dated record implies."""

import numpy as np

from score_ehr.io.dates import DAY, Times
from score_ehr.spelling import fold_column

DEMOGRAPHICS = ("age", "female", "sex")
UTILIZATION = "utilization"
_SYNONYMS = {"gender": "sex", "utilisation": UTILIZATION}


def derived_kind(covariate: str) -> str:
    folded = fold_column(covariate)
    return _SYNONYMS.get(folded, folded)


def completed_years(born: Times, at: Times) -> Times:
    def calendar(times: Times) -> Times:
        """The date as a number that reads YYYYMMDD."""
        days = (times // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        return year * 10_000 + month * 100 + (days - months).astype(np.int64)

    return (calendar(at) - calendar(born)) // 10_000
