"""Suggest the charts about which a model is least certain."""

import numpy as np
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.errors import CohortError
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.scoring_input import read_for_scoring

ADVICE = (
    "These charts are not a random sample, so they cannot measure a model's performance. To train "
    "and evaluate a model, draw charts with `sample`."
)


class SuggestedChart(TypedDict):
    patient_id: str
    index_date: str | None
    gamma: float


class Suggestions(TypedDict):
    charts: list[SuggestedChart]  # the most informative first
    unlabelled: int  # the number of rows that they were chosen from
    advice: str
    warnings: list[Diagnostic]


def suggest_charts(
    model: PhenotypeModel,
    files: CohortFiles,
    *,
    count: int = 20,
    seed: int = 0,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> Suggestions:
    """Return the unlabelled rows whose labels would be most informative, best first."""
    data = read_for_scoring(model, files, options, limits, progress, labels="optional")
    unlabelled = np.flatnonzero(data.patient_rows.known_labels() == UNLABELLED)
    if not len(unlabelled):
        raise CohortError("Every row has a label already, so no chart is left to review.", "cohort")
    picks = model.score.suggest(
        data.encoded.counts[unlabelled],
        covariates=data.encoded.covariates[unlabelled],
        count=min(count, len(unlabelled)),
        seed=seed,
    )
    rows, dates = unlabelled[picks], data.patient_rows.index_dates()
    charts: list[SuggestedChart] = [
        {
            "patient_id": data.patient_rows.ids[row],
            "index_date": None if dates is None else dates[row],
            "gamma": gamma,
        }
        for row, gamma in zip(rows.tolist(), data.gamma(rows).tolist(), strict=True)
    ]
    return {
        "charts": charts,
        "unlabelled": len(unlabelled),
        "advice": ADVICE,
        "warnings": data.context.warnings,
    }
