"""The coded records that reviewers see for their charts. This imports none of the readers."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NotRequired

import numpy as np
import polars as pl
from scipy import sparse
from typing_extensions import TypedDict

from score_ehr.cohort.lab_results import LabResults
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.windows import Bounds, Window, window_dates
from score_ehr.io.dates import DAY, UNDATED
from score_ehr.io.lab_values import ShownValue

_MAX_CODES = 2000
_MAX_RESULTS = 50


class RecordedResult(ShownValue):
    date: str | None


class RecordedCode(TypedDict):
    code: str
    name: str | None
    count: int
    results: NotRequired[list[RecordedResult]]  # the latest lab results, newest first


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
    lab_results: LabResults | None = None

    def of_charts(self, keys: pl.DataFrame) -> list[ChartRecord]:
        """Return a record for each row of `keys`, which has the id and any index date."""
        cohort_keys = self.patient_rows.keys()
        first_rows = cohort_keys.with_row_index("_row").unique(cohort_keys.columns, keep="first")
        rows = keys.join(first_rows, cohort_keys.columns, "left", maintain_order="left")["_row"]
        return list(map(self._record, rows))

    def _record(self, row: int) -> ChartRecord:
        counts, bounds = self.counts[[row]], self.bounds
        pairs = sorted(zip(-counts.data, (self.codes[j] for j in counts.indices), strict=True))
        codes = [
            RecordedCode(code=code, name=self.names.get(code), count=int(-count))
            for count, code in pairs[:_MAX_CODES]
            if code not in self.ignored
        ]
        results = _results_by_code(self.lab_results, row) if self.lab_results else {}
        for code in (code for code in codes if code["code"] in results):
            code["results"] = results[code["code"]][:_MAX_RESULTS]
        return ChartRecord(
            covariates={
                name: column.text[row] for name, column in self.patient_rows.covariates.items()
            },
            window=bounds and window_dates(int(bounds[0][row]), int(bounds[1][row])),
            codes=codes,
        )


def _results_by_code(results: LabResults, row: int) -> dict[str, list[RecordedResult]]:
    by_code = defaultdict(list)
    for code, shown, time in reversed(list(results.of_row(row))):
        date = None if time == UNDATED else str(np.datetime64(time // DAY, "D"))
        by_code[code].append(RecordedResult(**shown, date=date))
    return by_code
