"""The coded records that reviewers see for their charts. This imports none of the readers."""

from dataclasses import dataclass

import polars as pl
from scipy import sparse
from typing_extensions import TypedDict

from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.windows import Bounds, Window, window_dates

_MAX_CODES = 2000


class RecordedCode(TypedDict):
    code: str
    name: str | None
    count: int


class ChartRecord(TypedDict):
    """One chart's codes, most frequent first, as the cohort spells them. Anchors are not marked."""

    covariates: dict[str, str | None]
    window: Window | None
    codes: list[RecordedCode]


@dataclass(frozen=True)
class CohortRecords:
    """The records of all the rows of a cohort."""

    patient_rows: PatientRows
    bounds: Bounds | None
    counts: sparse.csr_array
    codes: list[str]
    names: dict[str, str]
    ignored: set[str | None]

    def of_charts(self, keys: pl.DataFrame) -> list[ChartRecord]:
        """Return a record for each row of `keys`, which has the id and any index date."""
        cohort_keys = self.patient_rows.keys()
        first_rows = cohort_keys.with_row_index("_row").unique(cohort_keys.columns, keep="first")
        rows = keys.join(first_rows, cohort_keys.columns, "left", maintain_order="left")["_row"]
        return list(map(self._record, rows))

    def _record(self, row: int) -> ChartRecord:
        counts, bounds = self.counts[[row]], self.bounds
        pairs = sorted(zip(-counts.data, (self.codes[j] for j in counts.indices), strict=True))
        return ChartRecord(
            covariates={
                name: column.text[row] for name, column in self.patient_rows.covariates.items()
            },
            window=bounds and window_dates(int(bounds[0][row]), int(bounds[1][row])),
            codes=[
                RecordedCode(code=code, name=self.names.get(code), count=int(-count))
                for count, code in pairs[:_MAX_CODES]
                if code not in self.ignored
            ],
        )
