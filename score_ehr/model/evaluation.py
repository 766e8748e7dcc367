"""A trained model on new charts: measure it, or make a version at their level."""

import hashlib
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from score_ehr.cohort import UNLABELLED, UNSURE, CohortFiles, ReadLimits
from score_ehr.model.errors import as_cohort_errors
from score_ehr.model.lineage import Parent, now
from score_ehr.model.overlap import Sketch
from score_ehr.model.phenotype_model import PhenotypeModel
from score_ehr.model.preparation import about_rows, count_answers, require_both_classes
from score_ehr.model.progress import Progress
from score_ehr.model.scoring_input import ScoringInput, read_for
from score_ehr.options import FileOptions, RecalibrationOptions, ThresholdOptions

_AIMS = tuple(ThresholdOptions.model_fields)
# Warnings from reading the charts, which stop applying when new charts give the figures.
_ABOUT_CHARTS = frozenset(
    {
        "charts_not_found",
        "labels_replaced",
        "no_label_column",
        "reviewers_disagree",
        "trained_on_these_charts",
        "training_data",
        "unanswered_charts",
    }
)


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


def recalibrate(
    model: PhenotypeModel,
    files: CohortFiles | None,
    options: RecalibrationOptions,
    *,
    known_as: tuple[str, int] | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> PhenotypeModel:
    """A new version, with no refit. `known_as` is the model's name and number in a service."""
    aims = {name: getattr(options, name) for name in ("prevalence", *_AIMS)}
    parent = _as_parent(model, files, options, known_as)
    arguments, sketches, notes, charts = {}, list(model.sketches), [], {}
    if files is not None:
        data = read_for(model, files, options, limits, progress, labels="optional")
        reviewed = data.roster.ids.filter(data.roster.known_labels() != UNLABELLED)
        if len(reviewed):
            _check_charts(data, files)
            sketches.append(Sketch.of(reviewed, parent["sha256"]))
            positives = int((data.roster.known_labels() == 1).sum())
            charts = {
                "labelled": len(reviewed),
                "positives": positives,
                **count_answers(data.cohort, data.reading),
            }
        arguments, notes = _as_arguments(data), data.reading.notes
    with as_cohort_errors("config"):
        score = model.score.recalibrate(**arguments, **aims)
    report = dict(score.report_)
    report["recalibration"] = report["recalibration"] | charts
    kept = [n for n in report["warnings"] if not (charts and n["code"] in _ABOUT_CHARTS)]
    report["warnings"] = [*kept, *(n for n in notes if n not in kept)]
    changes = {name: value for name, value in aims.items() if value is not None}
    if changes.keys() & _AIMS:
        changes = dict.fromkeys(_AIMS) | changes
    if charts:
        changes = {"prevalence": None} | changes
    lineage = model.lineage.copy()
    lineage["parent"] = parent
    config = model.config.model_copy(update=changes)
    return replace(
        model,
        state=score.to_state(),
        config=config,
        report=report,
        lineage=lineage,
        sketches=sketches,
        file_sha256=None,
    )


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


def _as_parent(
    model: PhenotypeModel,
    files: CohortFiles | None,
    options: RecalibrationOptions,
    known_as: tuple[str, int] | None,
) -> Parent:
    name, number = known_as or (model.config.model, None)
    parent = Parent(
        sha256=model.file_sha256 or hashlib.sha256(model.to_bytes()).hexdigest(),
        model=name,
        version=number,
        files={} if files is None else files.digests(),
        options=options.model_dump(mode="json", exclude_defaults=True),
        recalibrated_at=now(),
        software_version=version("score-ehr"),
    )
    if "parent" in model.lineage:
        parent["parent"] = model.lineage["parent"]
    return parent
