"""Covariates that can be computed from a patient's record: age, sex and utilization."""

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
    def date_numbers(times: Times) -> Times:
        """Convert times to integers that increase by 10,000 a year, like YYYYMMDD."""
        days = (times // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        return year * 10_000 + month * 100 + (days - months).astype(np.int64)

    return (date_numbers(at) - date_numbers(born)) // 10_000
