"""Evaluate a trained model on new charts."""

from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from model_core.diagnostics import most_severe_first
from score_ehr.diagnostics import CATALOGUE, CohortWarning
from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.report.schema import Evaluation
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring
from score_ehr.workflows.training_input import (
    RowArguments,
    count_answers,
    require_both_classes,
    row_arguments,
)


class CohortArguments(RowArguments):
    """A cohort, as the keyword arguments of `Score.evaluate` and `Score.recalibrate`."""

    X: sparse.csr_array
    y: NDArray[np.int8]
    covariates: NDArray[np.float64]


def evaluate_file(
    model: PhenotypeModel,
    files: CohortFiles,
    *,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> Evaluation:
    """Measure the model's performance in the file's cohort, using its labelled rows."""
    data = read_for_scoring(model, files, options, limits, progress, labels="required")
    check_charts(data, files)
    answers = count_answers(data.cohort, data.context)
    prevalence = getattr(options, "prevalence", None)
    with as_cohort_errors():
        metrics = model.score.evaluate(**cohort_arguments(data), prevalence=prevalence)
    warnings = most_severe_first([*metrics["warnings"], *data.context.warnings], CATALOGUE)
    return cast(Evaluation, {**metrics, **answers, "warnings": warnings})


def cohort_arguments(data: ScoringInput) -> CohortArguments:
    return {
        "X": data.encoded.counts,
        "y": data.patient_rows.known_labels(),
        "covariates": data.encoded.covariates,
        **row_arguments(data.patient_rows, data.model.features, data.context),
    }


def check_charts(data: ScoringInput, files: CohortFiles) -> None:
    """Require both cases and controls, and warn if the model was fitted to these charts."""
    labels, context, model = data.patient_rows.known_labels(), data.context, data.model
    is_labelled = labels != UNLABELLED
    unsure = (data.patient_rows.answers() == UNSURE).sum()
    column = context.column_names("label")[0][0]
    require_both_classes(
        int(is_labelled.sum()), int((labels > 0).sum()), int(unsure), column, model.config.levels
    )
    ids = data.patient_rows.ids.filter(is_labelled)
    if repeated := max(
        (sketch.estimate_overlap(ids) for sketch in model.chart_sketches), default=0
    ):
        context.warn(
            CohortWarning.trained_on_these_charts,
            f"About {repeated:,} of these {ids.n_unique():,} patients have the id of a chart that "
            "the model was fitted to, so the metrics may be too optimistic. Remove those labels.",
        )
    if files.digests().items() <= model.lineage["files"].items():
        context.warn(
            CohortWarning.training_data,
            "This is the file that the model was trained on, so the metrics may be too optimistic.",
        )
