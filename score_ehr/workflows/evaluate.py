"""A trained model on new charts: measure it, or make a version at their level."""

from typing import Any

from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring
from score_ehr.workflows.training_input import about_rows, count_answers, require_both_classes


def evaluate_file(
    model: PhenotypeModel,
    files: CohortFiles,
    *,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The model's performance in the file's cohort, from its labelled rows."""
    data = read_for_scoring(model, files, options, limits, progress, labels="required")
    _check_charts(data, files)
    answers, prevalence = (
        count_answers(data.cohort, data.context),
        getattr(options, "prevalence", None),
    )
    with as_cohort_errors():
        figures = model.score.evaluate(**_as_arguments(data), prevalence=prevalence)
    return {**figures, **answers, "warnings": [*figures["warnings"], *data.context.warnings]}


def _as_arguments(data: ScoringInput) -> dict[str, Any]:
    arrays = {
        "X": data.encoded.counts,
        "y": data.patient_rows.known_labels(),
        "covariates": data.encoded.covariates,
    }
    return arrays | about_rows(data.patient_rows, data.model.features, data.context)


def _check_charts(data: ScoringInput, files: CohortFiles) -> None:
    labels, context, model = data.patient_rows.known_labels(), data.context, data.model
    known = labels != UNLABELLED
    unsure, column = (
        (data.patient_rows.answers() == UNSURE).sum(),
        context.column_names("label")[0][0],
    )
    require_both_classes(int(known.sum()), int(labels[known].sum()), int(unsure), column)
    ids = data.patient_rows.ids.filter(known)
    if repeated := max((sketch.repeated(ids) for sketch in model.sketches), default=0):
        context.warn(
            CohortWarning.trained_on_these_charts,
            f"About {repeated:,} of these {ids.n_unique():,} patients have the id of a chart that "
            "the model learnt from, so the figures may flatter it. Blank those labels.",
        )
    if files.digests().items() <= model.lineage["files"].items():
        context.warn(
            CohortWarning.training_data,
            "This is the file that the model was trained on, so these figures may flatter it.",
        )
