"""A trained model on new charts: measure it, or make a version at their level."""

from typing import Any

from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.scoring_input import ScoringInput, read_for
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
    data = read_for(model, files, options, limits, progress, labels="required")
    _check_charts(data, files)
    answers, prevalence = (
        count_answers(data.cohort, data.reading),
        getattr(options, "prevalence", None),
    )
    with as_cohort_errors():
        figures = model.score.evaluate(**_as_arguments(data), prevalence=prevalence)
    return {**figures, **answers, "warnings": [*figures["warnings"], *data.reading.notes]}


def _as_arguments(data: ScoringInput) -> dict[str, Any]:
    arrays = {
        "X": data.encoded.counts,
        "y": data.roster.known_labels(),
        "covariates": data.encoded.covariates,
    }
    return arrays | about_rows(data.roster, data.model.features, data.reading)


def _check_charts(data: ScoringInput, files: CohortFiles) -> None:
    labels, reading, model = data.roster.known_labels(), data.reading, data.model
    known = labels != UNLABELLED
    unsure, column = (data.roster.answers() == UNSURE).sum(), reading.column_names("label")[0][0]
    require_both_classes(int(known.sum()), int(labels[known].sum()), int(unsure), column)
    ids = data.roster.ids.filter(known)
    if repeated := max((sketch.repeated(ids) for sketch in model.sketches), default=0):
        reading.note(
            "trained_on_these_charts",
            f"About {repeated:,} of these {ids.n_unique():,} patients have the id of a chart that "
            "the model learnt from, so the figures may flatter it. Blank those labels.",
        )
    if files.digests().items() <= model.lineage["files"].items():
        reading.note(
            "training_data",
            "This is the file that the model was trained on, so these figures may flatter it.",
        )
