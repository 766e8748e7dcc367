"""Chart review around a trained model: judge it on new labels, and choose what to label next."""

from typing import Any

import numpy as np

from model_core import InputError, evaluate
from score_ehr.cohort import UNLABELLED, CohortError, CohortFiles, ReadLimits
from score_ehr.model.phenotype_model import PhenotypeModel
from score_ehr.model.preparation import require_both_classes
from score_ehr.model.progress import Progress
from score_ehr.model.scoring_input import read_for
from score_ehr.options import FileOptions


def evaluate_file(
    model: PhenotypeModel,
    files: CohortFiles,
    *,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The model's performance on the file's labelled rows."""
    data = read_for(model, files, options, limits, progress, labels="required")
    labels, groups = data.roster.known_labels(), data.roster.groups()
    rows = np.flatnonzero(labels != UNLABELLED)
    column = data.reading.column_names("label")[0][0]
    require_both_classes(len(rows), int(labels[rows].sum()), column)
    if files.digests().items() <= model.lineage["files"].items():
        data.reading.note(
            "training_data",
            "This is the file that the model was trained on, so these figures may flatter it.",
        )
    try:
        figures = evaluate(
            labels[rows],
            data.gamma(rows),
            model.threshold,
            None if groups is None else groups[rows],
        )
    except InputError as error:
        raise CohortError(str(error), "cohort") from None
    return {**figures, "warnings": data.reading.notes}


def suggest_charts(
    model: PhenotypeModel,
    files: CohortFiles,
    *,
    count: int = 20,
    seed: int = 0,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The unlabelled rows whose labels should teach the model most, best first."""
    data = read_for(model, files, options, limits, progress, labels="optional")
    unlabelled = np.flatnonzero(data.roster.known_labels() == UNLABELLED)
    if not len(unlabelled):
        raise CohortError("Every row has a label already, so no chart is left to review.", "cohort")
    picks = model.score.suggest(
        data.encoded.counts[unlabelled],
        covariates=data.encoded.covariates[unlabelled],
        count=min(count, len(unlabelled)),
        seed=seed,
    )
    rows, dates = unlabelled[picks], data.roster.index_dates()
    charts = [
        {
            "patient_id": data.roster.ids[row],
            "index_date": None if dates is None else dates[row],
            "gamma": gamma,
        }
        for row, gamma in zip(rows.tolist(), data.gamma(rows).tolist(), strict=True)
    ]
    return {"charts": charts, "unlabelled": len(unlabelled), "warnings": data.reading.notes}
