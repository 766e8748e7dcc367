"""Draw charts for review, as a table in which the reviewers enter their labels."""

from dataclasses import dataclass

import numpy as np
import polars as pl

import model_core
from model_core.diagnostics import Diagnostic, ModelWarning
from model_core.sampling.schema import ExpectedPrecision
from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.options import SamplingConfig
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.report.schema import SampleSummary
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.spelling import SAMPLING_STRATUM, SAMPLING_WEIGHT
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.training_input import prepare_training_input

_RESOLVED_BY_REVIEW = (ModelWarning.not_validated.name, CohortWarning.unreviewed_patients.name)


@dataclass(frozen=True)
class DrawnCharts:
    """`table` has the `new` charts in random order, followed by those of earlier rounds."""

    table: pl.DataFrame
    new: int
    precision: list[ExpectedPrecision]
    warnings: list[Diagnostic]

    def summary(self) -> SampleSummary:
        earlier = len(self.table) - self.new
        return {
            "new": self.new,
            "earlier": earlier,
            "precision": self.precision,
            "warnings": self.warnings,
        }


def sample_file(
    files: CohortFiles,
    config: SamplingConfig,
    model: PhenotypeModel | None = None,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> DrawnCharts:
    """Draw charts stratified by the model's γ or, without a model, by γ from the anchors."""
    if model is None:
        cohort, context, gamma = _score_by_anchors(files, config, limits, progress)
    else:
        data = read_for_scoring(model, files, config, limits, progress, labels="optional")
        cohort, context = data.cohort, data.context
        gamma = data.gamma(np.arange(len(data.patient_rows.ids)))
    patient_rows = cohort.patient_rows
    # Rows with the same id and index date look the same in a worksheet, so they are one chart.
    keys = patient_rows.keys()
    _, first_rows, chart_of_row = np.unique(
        keys.select(pl.struct(pl.all()).rank("dense")).to_series(),
        return_index=True,
        return_inverse=True,
    )
    sizes = np.bincount(chart_of_row)
    reviewed = np.bincount(chart_of_row, patient_rows.answers() != UNLABELLED) > 0
    remaining = int((~reviewed & ~patient_rows.drawn()[first_rows]).sum())
    if not remaining:
        raise CohortError(
            "Every row has a label or was drawn before, so no chart is left.", "cohort"
        )
    if remaining < config.count:
        context.warn(CohortWarning.few_charts_left, f"Only {remaining:,} charts are left to draw.")
    drawn = model_core.sample_charts(
        np.bincount(chart_of_row, gamma) / sizes,
        min(config.count, remaining),
        threshold=None if model is None else model.threshold,
        reviewed=reviewed,
        sampling_weight=None if patient_rows.weights is None else patient_rows.weights[first_rows],
        sampling_stratum=None if patient_rows.strata is None else patient_rows.strata[first_rows],
        seed=config.seed,
    )
    # Labels from a separate file are copied to the new table, which replaces that file.
    is_carried_over = patient_rows.drawn()[first_rows] | (
        reviewed & (files.patients is not None or files.charts is not None)
    )
    entries = [(chart, UNLABELLED) for chart in drawn.rows.tolist()]
    for chart in np.flatnonzero(is_carried_over).tolist():
        row = int(first_rows[chart])
        entries += [
            (chart, answer)
            for answer in cohort.reviews.get(row, [int(patient_rows.answers()[row])])
        ]
    charts, answers = map(np.array, zip(*entries, strict=True))
    table = keys[first_rows[charts]].with_columns(
        pl.Series(SAMPLING_STRATUM, drawn.sampling_stratum[charts]).replace("", None),
        pl.Series(SAMPLING_WEIGHT, drawn.sampling_weight[charts]).fill_nan(None),
        _label_column(answers).alias(context.column_names("label")[0][0]),
    )
    warnings = [
        warning for warning in context.warnings if warning["code"] not in _RESOLVED_BY_REVIEW
    ]
    return DrawnCharts(table, len(drawn.rows), drawn.precision, warnings)


def _score_by_anchors(
    files: CohortFiles, config: SamplingConfig, limits: ReadLimits, progress: Progress | None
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
        )
    return cohort, context, gamma


def _label_column(answers: np.ndarray) -> pl.Series:
    labels = pl.Series(answers, dtype=pl.Int8).replace(UNLABELLED, None)
    return labels.cast(pl.String).replace(str(UNSURE), "unsure") if UNSURE in answers else labels
