"""Collect the coded records that reviewers see for their charts."""

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from score_ehr.cohort.windows import Window, window_dates
from score_ehr.features.code_names import find_code_names
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.spelling import Spellings
from score_ehr.workflows.read_cohort import read_cohort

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


def chart_records(
    files: CohortFiles, options: CohortOptions, keys: pl.DataFrame, limits: ReadLimits
) -> list[ChartRecord]:
    """Return a record for each row of `keys`, which has the id and any index date."""
    context = ReadContext(options, limits, labels="unread")
    cohort = read_cohort(files, context)
    cohort_keys = cohort.patient_rows.keys()
    first_rows = cohort_keys.with_row_index("_row").unique(cohort_keys.columns, keep="first")
    rows = keys.join(first_rows, cohort_keys.columns, "left", maintain_order="left")[
        "_row"
    ].to_numpy()
    cohort = cohort.take(rows)
    ignored = set(map(Spellings.of(cohort.codes).get, options.ignore))
    names = find_code_names(
        [cohort.codes[j] for j in np.unique(cohort.counts.indices)],
        files.code_names,
        cohort,
        context,
    )
    bounds = cohort.window_bounds(context)
    records = []
    for row in range(len(rows)):
        counts = cohort.counts[[row]]
        pairs = sorted(zip(-counts.data, (cohort.codes[j] for j in counts.indices), strict=True))
        records.append(
            ChartRecord(
                covariates={
                    name: column.text[row]
                    for name, column in cohort.patient_rows.covariates.items()
                },
                window=bounds and window_dates(int(bounds[0][row]), int(bounds[1][row])),
                codes=[
                    RecordedCode(code=code, name=names.get(code), count=int(-count))
                    for count, code in pairs[:_MAX_CODES]
                    if code not in ignored
                ],
            )
        )
    return records
