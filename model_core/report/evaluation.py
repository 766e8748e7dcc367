"""Evaluate a model on charts that it was not trained on."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from model_core.counts import sum_into
from model_core.datatypes import Array, CohortArrays, InputError
from model_core.diagnostics import Diagnostic, ModelWarning
from model_core.inputs import checks
from model_core.inputs.options import ThresholdTarget, check_proportion
from model_core.report import chart_metrics
from model_core.report.chart_warnings import design_warnings
from model_core.report.graded import measure_levels
from model_core.report.performance_warnings import list_warnings
from model_core.report.schema import FitReport, GammaEvaluation, ModelEvaluation, ThresholdReport
from model_core.sampling.design import SamplingDesign, declared_design, equal_weights
from model_core.sampling.design_detection import find_design
from model_core.sampling.selection_bias import proportion_differs, score_trait
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.groups_without_charts import Measure
from model_core.scoring.levels import Levels
from model_core.scoring.threshold import finite_logit, threshold_from_report
from model_core.validation.bootstrap import ScoredCharts


def evaluate(
    labels: ArrayLike,
    gamma: ArrayLike,
    threshold: float,
    groups: ArrayLike | None = None,
    *,
    sampling_weight: ArrayLike | None = None,
    sampling_stratum: ArrayLike | None = None,
    prevalence: float | None = None,
) -> GammaEvaluation:
    """Measure how well predicted probabilities match the labels of reviewed charts.

    The charts are treated as a random sample, unless `sampling_weight` or `prevalence` is given.

    Parameters
    ----------
    labels : array-like of shape (n_rows,)
        1 for a case, 0 for a control, and -1 or NaN for a row that was not reviewed.
    gamma : array-like of shape (n_rows,)
        The probability that each row is a case, from any model.
    threshold : float
        A row is flagged if its γ is at least this value.
    groups : array-like of shape (n_rows,), optional
        The patient of each row. A patient's rows are resampled together.
    sampling_weight, sampling_stratum : array-like of shape (n_rows,), optional
        How the charts were drawn, as `sample_charts` returns them.
    prevalence : float, optional
        The proportion of cases in the cohort. Give it if the charts were selected by outcome.

    Returns
    -------
    GammaEvaluation
        A dict with `auc`, `pr_auc` and `brier`, the curves, and the rates at the threshold in
        `estimates`. Each estimate has a `value`, and a 95% interval from `low` to `high`.

    Raises
    ------
    InputError
        If an argument is invalid, or the labels do not include both cases and controls.

    Examples
    --------
    >>> from model_core import evaluate
    >>> result = evaluate([0, 0, 1, 1], [0.1, 0.4, 0.35, 0.8], threshold=0.5)
    >>> result["auc"]["value"]
    0.75
    >>> result["estimates"]["sensitivity"]["value"]
    0.5
    """
    gamma = checks.check_gamma(gamma)
    n, prevalence = len(gamma), check_proportion(prevalence, "prevalence")
    labels, no_columns = checks.check_labels(labels, n), np.empty((n, 0))
    cohort = CohortArrays(no_columns, no_columns, labels, checks.check_groups(groups, n), [], [])
    _require_labels(cohort)
    weights, strata = checks.check_design(sampling_weight, sampling_stratum, n)
    design = equal_weights("random", labels, prevalence)
    if weights is not None and strata is not None:
        design = declared_design(labels, weights, strata, prevalence)
    log_odds = finite_logit(gamma[cohort.labelled])
    charts = chart_metrics.scored_charts(cohort, design, cohort.labelled, log_odds)[1]
    target = ThresholdTarget("value", float(threshold))
    return _gamma_evaluation(chart_metrics.report_from_charts(charts, target))


@dataclass(frozen=True)
class ReviewedCohort:
    """A new cohort with reviewed charts, scored by a fitted model."""

    cohort: CohortArrays  # with each anchor's codes added up, as in training
    log_odds: Array
    design: SamplingDesign
    anchors: tuple[int, ...]
    levels: Levels | None

    @classmethod
    def of(
        cls, model: FittedModel, cohort: CohortArrays, prevalence: float | None, threads: int | None
    ) -> "ReviewedCohort":
        _require_labels(cohort)
        # Without sampling weights, all rows are scored, so the charts can be compared with them.
        rows = np.arange(len(cohort.labels)) if cohort.weights is None else cohort.labelled
        log_odds = np.zeros(len(cohort.labels))
        log_odds[rows] = model.phenotype(
            cohort.counts[rows], cohort.covariates[rows], False, threads
        ).log_odds
        if not np.isfinite(log_odds).all():
            raise InputError(f"row {np.isfinite(log_odds).argmin()} is too extreme to be scored")
        cohort = replace(cohort, counts=sum_into(cohort.counts, model.sums))
        score = score_trait("γ", Measure("log_odds", np.ones(1)), log_odds, log_odds)
        design = find_design(cohort, model.anchors, prevalence, score)
        return cls(cohort, log_odds, design, model.anchors, model.levels)

    def charts(self, shift: float = 0.0) -> tuple[Array, ScoredCharts]:
        """Return the charts' rows, and the charts with `shift` added to their log-odds."""
        rows = self.cohort.labelled
        return chart_metrics.scored_charts(
            self.cohort, self.design, rows, self.log_odds[rows] + shift, self.anchors
        )

    def selection_warnings(self, trained: FitReport) -> list[Diagnostic]:
        """Warn if the charts are not representative. `trained` is the model's own report."""
        calibration = trained.get("level")  # model format 1 lacks it
        anchored_in_training = calibration.get("share_with_anchor") if calibration else None
        warnings = list(design_warnings(self.design, self.cohort))
        has_only_charts = self.design.kind == "complete"
        if not has_only_charts or self.design.prevalence is not None or not anchored_in_training:
            return warnings
        # There are no unreviewed rows, so the charts are compared with the training cohort.
        anchored = float((self.cohort.total_count(self.anchors) > 0).mean())
        n_patients = self.cohort.groups.max() + 1
        if anchored > anchored_in_training + 0.15 and proportion_differs(
            anchored, anchored_in_training, n_patients, 1e-4
        ):
            message = (
                f"{anchored:.0%} of these charts have an anchor code, compared with "
                f"{anchored_in_training:.0%} of the training cohort. The results apply only to "
                "patients like these. To reweight the charts, give the whole cohort with its "
                "unreviewed rows. If they were selected by their known outcome, give `prevalence`."
            )
            warnings.append(ModelWarning.labels_not_random(message))
        return warnings


def evaluate_model(
    review: ReviewedCohort, target: ThresholdTarget, trained: FitReport
) -> ModelEvaluation:
    """Evaluate a model. `target` holds its threshold, and the goal that it was chosen for."""
    rows, charts = review.charts()
    report = chart_metrics.report_from_charts(charts, target)
    rules_and_subgroups = chart_metrics.rules_and_subgroups(
        review.cohort, rows, charts, review.anchors, threshold_from_report(report)
    )
    evaluation: ModelEvaluation = {
        **_gamma_evaluation(report),
        **rules_and_subgroups,
        "f1_gain": report["f1_gain"],
        "design": review.design.summary(),
        "warnings": [
            *review.selection_warnings(trained),
            *list_warnings({**report, **rules_and_subgroups}, patient_list=None),
        ],
    }
    if review.levels is not None:
        evaluation["graded"] = measure_levels(review.levels, charts, review.cohort.levels[rows])
    return evaluation


def _require_labels(cohort: CohortArrays) -> None:
    if not len(cohort.labelled):
        raise InputError("there are no labels to evaluate against")
    checks.require_both_classes(cohort)


def _gamma_evaluation(report: ThresholdReport) -> GammaEvaluation:
    performance, estimates = report["performance"], report["estimates"]
    if performance is None or estimates is None:
        raise InputError("the charts that cover the cohort have one class only")
    threshold = report["threshold"]["value"]
    point = next(row for row in performance["thresholds"] if row["threshold"] == threshold)
    return {**performance, "at_threshold": point, "estimates": estimates}
