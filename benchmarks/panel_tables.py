"""The public panels that have lab values, as the wide tables that a user would bring."""

import io
import json
from functools import cache
from typing import Any

import polars as pl

from benchmarks.tasks import DATA
from score_ehr.cohort.cohort import Cohort
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.workflows.read_cohort import read_cohort

PANELS = DATA / "panels"
CONFIG = TrainingConfig(
    covariates=["age", "female"], log_covariates=["utilization"], measurements=["LAB:*"]
)


@cache
def describe_panel(panel: str) -> Any:
    return json.loads((PANELS / f"{panel}.json").read_text())


@cache
def panel_table(panel: str) -> pl.DataFrame:
    counts, values = (
        pl.read_csv(PANELS / f"{panel}{part}.csv.gz", infer_schema_length=None)
        for part in ("", ".labs")
    )
    return counts.join(values, "patient_id", maintain_order="left")


def panel_files(panel: str) -> CohortFiles:
    panel_table(panel).write_parquet(content := io.BytesIO())
    return CohortFiles(content.getvalue())


@cache
def panel_cohort(panel: str) -> Cohort:
    return read_cohort(panel_files(panel), ReadContext(CONFIG))
