"""Make a new version of a model for new charts, another prevalence or another threshold."""

import hashlib
from dataclasses import replace
from importlib.metadata import version
from typing import cast

from model_core.diagnostics import Diagnostic, most_severe_first
from score_ehr.diagnostics import CATALOGUE, CohortWarning
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import RecalibrationOptions, ThresholdOptions
from score_ehr.persistence.lineage import Parent, now
from score_ehr.progress import Progress
from score_ehr.report.schema import Report
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.evaluate import check_charts, cohort_arguments
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.training_input import count_answers

_THRESHOLD_OPTIONS = tuple(ThresholdOptions.model_fields)
_CHART_WARNINGS = CohortWarning.codes_about("charts")


def recalibrate_model(
    model: PhenotypeModel,
    files: CohortFiles | None,
    options: RecalibrationOptions,
    *,
    known_as: tuple[str, int] | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> PhenotypeModel:
    """Return a new version of the model, without refitting it.

    `known_as` is the model's name and version number in a service.
    """
    targets = {name: getattr(options, name) for name in ("prevalence", *_THRESHOLD_OPTIONS)}
    parent = _describe_parent(model, options, known_as)
    sketches = list(model.chart_sketches)
    arguments = dict(targets)
    file_warnings: list[Diagnostic] = []
    chart_counts: dict[str, object] = {}
    if files is not None:
        data = read_for_scoring(model, files, options, limits, progress, labels="optional")
        parent["files"] = files.digests()  # a database has a digest only once it has been read
        labels = data.patient_rows.known_labels()
        reviewed = data.patient_rows.ids.filter(labels != UNLABELLED)
        if len(reviewed):
            check_charts(data, files)
            sketches.append(ChartSketch.of(reviewed, parent["sha256"]))
            chart_counts = {
                "labelled": len(reviewed),
                "positives": int((labels > 0).sum()),
                **count_answers(data.cohort, data.context),
            }
        arguments |= cohort_arguments(data)
        file_warnings = data.context.warnings
    with as_cohort_errors("config"):
        score = model.score.recalibrate(**arguments)
    warnings = list(score.report_["warnings"])
    if chart_counts:  # the model no longer uses its earlier charts
        warnings = [warning for warning in warnings if warning["code"] not in _CHART_WARNINGS]
    warnings += [warning for warning in file_warnings if warning not in warnings]
    report = {
        **score.report_,
        "recalibration": {**score.report_["recalibration"], **chart_counts},
        "warnings": most_severe_first(warnings, CATALOGUE),
    }
    changes = {name: value for name, value in targets.items() if value is not None}
    if changes.keys() & _THRESHOLD_OPTIONS:  # a new target replaces any earlier one
        changes = dict.fromkeys(_THRESHOLD_OPTIONS) | changes
    if chart_counts:
        changes = {"prevalence": None} | changes
    lineage = model.lineage.copy()
    lineage["parent"] = parent
    config = model.config.model_copy(update=changes)
    return replace(
        model,
        state=score.to_state(),
        config=config,
        report=cast(Report, report),  # `Score` keeps the fields that it does not know
        lineage=lineage,
        chart_sketches=sketches,
        file_sha256=None,
    )


def _describe_parent(
    model: PhenotypeModel,
    options: RecalibrationOptions,
    known_as: tuple[str, int] | None,
) -> Parent:
    name, number = known_as or (model.config.model, None)
    parent = Parent(
        sha256=model.file_sha256 or hashlib.sha256(model.to_bytes()).hexdigest(),
        model=name,
        version=number,
        files={},
        options=options.model_dump(mode="json", exclude_defaults=True),
        recalibrated_at=now(),
        software_version=version("score-ehr"),
    )
    if "parent" in model.lineage:
        parent["parent"] = model.lineage["parent"]
    return parent
