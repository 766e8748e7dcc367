"""Draw a cohort's charts for review, as a table that comes back with its labels."""

from dataclasses import dataclass
from typing import Any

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

_SOLVED_BY_REVIEW = (ModelWarning.not_validated.name, CohortWarning.unreviewed_patients.name)


@dataclass(frozen=True)
class DrawnCharts:
    """`table` has the `new` charts, shuffled, and then those of earlier rounds."""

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
    """In strata of the model's γ, or else of γ from the anchors alone."""
    if model is None:
        cohort, context, gamma = _by_anchors(files, config, limits, progress)
    else:
        data = read_for_scoring(model, files, config, limits, progress, labels="optional")
        cohort, context = data.cohort, data.context
        gamma = data.gamma(np.arange(len(data.patient_rows.ids)))
    patient_rows = cohort.patient_rows
    # Rows that a worksheet cannot tell apart are drawn together.
    keys = patient_rows.keys()
    _, first, chart = np.unique(
        keys.select(pl.struct(pl.all()).rank("dense")).to_series(), True, True
    )
    sizes = np.bincount(chart)
    reviewed = np.bincount(chart, patient_rows.answers() != UNLABELLED) > 0
    left = int((~reviewed & ~patient_rows.drawn()[first]).sum())
    if not left:
        raise CohortError(
            "Every row has a label or was drawn before, so no chart is left.", "cohort"
        )
    if left < config.count:
        context.warn(CohortWarning.few_charts_left, f"Only {left:,} charts are left to draw.")
    drawn = model_core.sample_charts(
        np.bincount(chart, gamma) / sizes,
        min(config.count, left),
        threshold=None if model is None else model.threshold,
        reviewed=reviewed,
        sampling_weight=None if patient_rows.weights is None else patient_rows.weights[first],
        sampling_stratum=None if patient_rows.strata is None else patient_rows.strata[first],
        seed=config.seed,
    )
    # Labels that came in a file of their own move on to the new one.
    comes_along = patient_rows.drawn()[first] | (
        reviewed & (files.patients is not None or files.charts is not None)
    )
    listed = [(each, UNLABELLED) for each in drawn.rows.tolist()]
    for each in np.flatnonzero(comes_along).tolist():
        row = int(first[each])
        listed += [
            (each, answer) for answer in cohort.reviews.get(row, [int(patient_rows.answers()[row])])
        ]
    charts, answers = map(np.array, zip(*listed, strict=True))
    table = keys[first[charts]].with_columns(
        pl.Series(SAMPLING_STRATUM, drawn.sampling_stratum[charts]).replace("", None),
        pl.Series(SAMPLING_WEIGHT, drawn.sampling_weight[charts]).fill_nan(None),
        _as_labels(answers).alias(context.column_names("label")[0][0]),
    )
    warnings = [each for each in context.warnings if each["code"] not in _SOLVED_BY_REVIEW]
    precision: list[Any] = drawn.precision
    return DrawnCharts(table, len(drawn.rows), precision, warnings)


def _by_anchors(
    files: CohortFiles, config: SamplingConfig, limits: ReadLimits, progress: Progress | None
) -> tuple[Cohort, ReadContext, np.ndarray]:
    if not config.anchors:
        raise CohortError(
            "Charts are drawn in strata of a score. Set `anchors` to a few codes that mark the "
            "phenotype, or give a model.",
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


def _as_labels(answers: np.ndarray) -> pl.Series:
    labels = pl.Series(answers, dtype=pl.Int8).replace(UNLABELLED, None)
    return labels.cast(pl.String).replace(str(UNSURE), "unsure") if UNSURE in answers else labels
