"""Draw charts for review, as a table in which the reviewers enter their labels."""

import numpy as np
import polars as pl

import model_core
from model_core.diagnostics import ModelWarning
from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.features.code_names import find_code_names
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions, SamplingConfig
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.spelling import Spellings
from score_ehr.workflows.chart_draw import DrawnCharts, SamplingFrame
from score_ehr.workflows.chart_records import CohortRecords
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.training_input import prepare_training_input, value_arguments

_RESOLVED_BY_REVIEW = (ModelWarning.not_validated.name, CohortWarning.unreviewed_patients.name)


def sample_file(
    files: CohortFiles,
    config: SamplingConfig,
    model: PhenotypeModel | None = None,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> DrawnCharts:
    """Draw charts stratified by the model's γ or, without a model, by γ from the anchors."""
    frame = read_sampling_frame(files, config, model, limits, progress)
    return frame.draw(config.count, config.seed)


def read_sampling_frame(
    files: CohortFiles,
    config: CohortOptions,
    model: PhenotypeModel | None,
    limits: ReadLimits,
    progress: Progress | None = None,
) -> SamplingFrame:
    if model is None:
        cohort, context, gamma = _score_by_anchors(files, config, limits, progress)
    else:
        data = read_for_scoring(model, files, config, limits, progress, labels="optional")
        cohort, context = data.cohort, data.context
        gamma = data.gamma(np.arange(len(data.patient_rows.ids)))
    patient_rows, answers = cohort.patient_rows, cohort.patient_rows.answers()
    # Rows with the same id and index date look the same in a worksheet, so they are one chart.
    keys = patient_rows.keys()
    _, first_rows, chart_of_row = np.unique(
        keys.select(pl.struct(pl.all()).rank("dense")).to_series(),
        return_index=True,
        return_inverse=True,
    )
    reviewed = np.bincount(chart_of_row, answers != UNLABELLED) > 0
    # Labels from a separate file are copied to the new table, which replaces that file.
    is_carried_over = patient_rows.drawn()[first_rows] | (
        reviewed & (files.patients is not None or files.charts is not None)
    )
    earlier_answers = {
        chart: cohort.reviews.get(int(first_rows[chart]), [answers[first_rows[chart]]])
        for chart in np.flatnonzero(is_carried_over).tolist()
    }
    return SamplingFrame(
        keys=keys[first_rows],
        gamma=np.bincount(chart_of_row, gamma) / np.bincount(chart_of_row),
        threshold=None if model is None else model.threshold,
        reviewed=reviewed,
        weights=None if patient_rows.weights is None else patient_rows.weights[first_rows],
        strata=None if patient_rows.strata is None else patient_rows.strata[first_rows],
        earlier_charts=np.array(
            [c for c, given in earlier_answers.items() for _ in given], np.intp
        ),
        earlier_answers=np.array([a for given in earlier_answers.values() for a in given], np.int8),
        label_column=context.column_names("label")[0][0],
        label_names=_label_names(context.options),
        warnings=[w for w in context.warnings if w["code"] not in _RESOLVED_BY_REVIEW],
    )


def _label_names(options: CohortOptions) -> list[str]:
    """Labels are written as words if the options may give numbers another meaning."""
    if options.case_values or options.control_values:
        return ["control", "case"]
    return options.levels


def read_records(files: CohortFiles, options: CohortOptions, limits: ReadLimits) -> CohortRecords:
    """Read the cohort as reviewers see it: under its own codes, and without its labels."""
    context = ReadContext(options, limits, labels="unread")
    cohort = read_cohort(files, context)
    present = [cohort.codes[j] for j in np.flatnonzero(np.bincount(cohort.counts.indices))]
    return CohortRecords(
        cohort.patient_rows,
        cohort.window_bounds(context),
        cohort.counts,
        cohort.codes,
        find_code_names(present, files.code_names, cohort, context),
        ignored=set(map(Spellings.of(cohort.codes).get, options.ignore)),
        lab_results=cohort.lab_results,
    )


def _score_by_anchors(
    files: CohortFiles, config: CohortOptions, limits: ReadLimits, progress: Progress | None
) -> tuple[Cohort, ReadContext, np.ndarray]:
    if not config.anchors:
        raise CohortError(
            "Sampling needs a score to stratify by. Set `anchors` to a few codes that indicate "
            "the phenotype, or give a model.",
            "config.anchors",
        )
    context = ReadContext(
        config, limits, progress=ProgressMeter(progress).stage("Reading the cohort", 0, 0.8)
    )
    cohort = read_cohort(files, context)
    data = prepare_training_input(cohort, files, context)
    with as_cohort_errors():
        gamma = model_core.anchor_gamma(
            data.encoded.counts,
            data.encoded.covariates,
            anchors=data.anchors,
            prevalence=config.prevalence,
            **value_arguments(data.features),
        )
    return data.cohort, context, gamma
