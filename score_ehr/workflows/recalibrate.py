"""Make a new version of a model for new charts, another prevalence or another threshold."""

import hashlib
from dataclasses import replace
from importlib.metadata import version

from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import RecalibrationOptions, ThresholdOptions
from score_ehr.persistence.lineage import Parent, now
from score_ehr.progress import Progress
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.evaluate import _as_arguments, _check_charts
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.training_input import count_answers

_AIMS = tuple(ThresholdOptions.model_fields)

_ABOUT_CHARTS = CohortWarning.codes_about("charts")


def recalibrate_model(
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
        data = read_for_scoring(model, files, options, limits, progress, labels="optional")
        reviewed = data.patient_rows.ids.filter(data.patient_rows.known_labels() != UNLABELLED)
        if len(reviewed):
            _check_charts(data, files)
            sketches.append(ChartSketch.of(reviewed, parent["sha256"]))
            positives = int((data.patient_rows.known_labels() == 1).sum())
            charts = {
                "labelled": len(reviewed),
                "positives": positives,
                **count_answers(data.cohort, data.context),
            }
        arguments, notes = _as_arguments(data), data.context.warnings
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
