"""Covariates that can be computed from a patient's record: age, sex and utilization."""

from datetime import date

import numpy as np
import polars as pl

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.dates import DAY, UNDATED, Times, seconds
from score_ehr.io.placeholder_dates import CONVENTIONAL_DATES, YEAR
from score_ehr.spelling import fold_column

DEMOGRAPHICS = ("age", "female", "sex")
UTILIZATION = "utilization"
MAX_AGE = 120
# Programs read the two-digit years up to 68 as 20xx, so 1945 becomes 2045.
_MISREAD_YEARS = seconds(date(2000, 1, 1)), seconds(date(2069, 1, 1))
_CENTURY = 100
_SYNONYMS = {"gender": "sex", "utilisation": UTILIZATION}


def derived_kind(covariate: str) -> str:
    folded = fold_column(covariate)
    return _SYNONYMS.get(folded, folded)


def ages(born: Times, at: Times, last_event: Times) -> tuple[pl.Series, list[Diagnostic]]:
    """Return the completed years, or null if they are unknown or impossible, with any warnings."""
    is_known = (born != UNDATED) & (at != UNDATED)
    born, at = np.where(is_known, born, 0), np.where(is_known, at, 0)
    years = completed_years(born, at)
    is_conventional = np.isin(born - born % DAY, CONVENTIONAL_DATES)
    # A baby may be born after the index date, but not long after the whole record.
    is_after_record = (last_event != UNDATED) & (born > np.maximum(last_event, at) + YEAR)
    is_misread = is_after_record & (born >= _MISREAD_YEARS[0]) & (born < _MISREAD_YEARS[1])
    is_misread &= ~is_conventional
    years = years + _CENTURY * is_misread
    is_impossible = (years < 0) & (is_after_record | (last_event == UNDATED))
    is_impossible |= years > np.where(is_conventional, _CENTURY, MAX_AGE)
    warnings = []
    if misread := int((is_misread & ~is_impossible).sum()):
        warnings.append(
            CohortWarning.placeholder_dates(
                f"In {misread:,} rows the date of birth is later than every event, as happens with "
                "two-digit years. It was read as 100 years earlier."
            )
        )
    if impossible := int(is_impossible.sum()):
        warnings.append(
            CohortWarning.placeholder_dates(
                f"In {impossible:,} rows the date of birth is a placeholder, or gives an age below "
                f"0 or above {MAX_AGE}. The age was read as missing."
            )
        )
    return pl.Series(years).set(pl.Series(~is_known | is_impossible), None), warnings


def completed_years(born: Times, at: Times) -> Times:
    def date_numbers(times: Times) -> Times:
        """Convert times to integers that increase by 10,000 a year, like YYYYMMDD."""
        days = (times // DAY).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        return year * 10_000 + month * 100 + (days - months).astype(np.int64)

    return (date_numbers(at) - date_numbers(born)) // 10_000
