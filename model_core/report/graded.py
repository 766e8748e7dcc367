"""The cut points of a graded model, and the part of a report that describes them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from model_core.classifier.cut_points import fit_cut_points, place_cut_points, shares_among_cases
from model_core.classifier.fit_result import FitResult
from model_core.classifier.guarded_method import MAX_REGRESSED_ROWS
from model_core.classifier.priors import PRIORS
from model_core.datatypes import MIN_GROUP_SIZE, UNLABELLED, Array, CohortArrays, count_patients
from model_core.diagnostics import Diagnostic, ModelWarning
from model_core.inputs.options import FitOptions
from model_core.report.chart_metrics import scored_charts
from model_core.report.patient_list import CohortScores
from model_core.report.schema import CutMetrics, GradedPerformance
from model_core.scoring.levels import Levels, predicted_levels
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.folds import sample_labelled
from model_core.validation.level_agreement import weighted_kappa
from model_core.validation.metrics import calibration_curve, score_metrics
from model_core.validation.rates import prevalence_estimate


def fit_levels(
    fit: FitResult, scores: CohortScores, cohort: CohortArrays, options: FitOptions
) -> Levels:
    """Fit the cut points of a model whose log-odds are final. `scores` are the cohort's."""
    names = options.levels
    if fit.design is None:
        listed = cohort.levels[cohort.known_cases]
        shares = shares_among_cases(listed, np.ones(len(listed)), len(names))
        return Levels(names, place_cut_points(shares, scores.log_odds, scores.weights))
    rows = sample_labelled(cohort.labels, MAX_REGRESSED_ROWS, options.seed)
    scored = fit.model.phenotype(
        cohort.counts[rows], cohort.covariates[rows], False, options.threads
    )
    rows, charts = scored_charts(cohort, fit.design, rows, scored.log_odds)
    weights = _fitting_weights(charts, fit)
    return Levels(names, fit_cut_points(cohort.levels[rows], charts.log_odds, weights, len(names)))


def out_of_fold_cut_points(
    fit: FitResult, charts: ScoredCharts, chart_levels: Array, n_levels: int
) -> Array:
    """Return cut points for each chart, fitted to the levels in the other folds."""
    weights = _fitting_weights(charts, fit)
    cut_points = np.empty((len(weights), n_levels - 1))
    for fold in np.unique(charts.folds):
        others = charts.folds != fold
        shares = shares_among_cases(chart_levels[others], weights[others], n_levels)
        cut_points[~others] = place_cut_points(shares, charts.log_odds, weights)
    return cut_points


def _fitting_weights(charts: ScoredCharts, fit: FitResult) -> Array:
    """Weight the charts as for the intercepts, and to the prevalence that γ is calibrated to."""
    prevalence = fit.prevalence.prevalence if charts.lacks_prevalence and fit.prevalence else None
    return replace(
        charts,
        design_weights=charts.design_weights**PRIORS.weight_power,
        prevalence=prevalence or charts.prevalence,
    ).weights


def describe_levels(levels: Levels) -> GradedPerformance:
    """Describe the cut points of a model that has not been measured on charts."""
    cuts = [
        CutMetrics(
            level=name,
            cut_point=float(cut_point),
            auc=None,
            predicted=None,
            observed=None,
            calibration=[],
        )
        for name, cut_point in zip(levels.names[1:], levels.cut_points, strict=True)
    ]
    return GradedPerformance(levels=list(levels.names), cuts=cuts, kappa=None)


def measure_levels(
    levels: Levels, charts: ScoredCharts, chart_levels: Array, cut_points: Array | None = None
) -> GradedPerformance:
    """Measure each cut, and κ. `cut_points`, with a row for each chart, replace the model's own."""
    report = describe_levels(levels)
    cut_points = levels.cut_points if cut_points is None else cut_points
    above_last_share = chart_levels > 0  # the report already gives the share of cases
    for k, cut in enumerate(report["cuts"]):
        is_above = chart_levels > k
        above, below, between = (
            count_patients(charts.groups[rows])
            for rows in (is_above, ~is_above, above_last_share & ~is_above)
        )
        if min(above, below) < MIN_GROUP_SIZE:
            continue
        at_cut = _at_cut(charts, is_above, cut_points[..., k]) if k else charts
        cut["auc"] = score_metrics(at_cut)["auc"]
        # The difference between two cuts' shares describes the patients between those cuts.
        if not (charts.lacks_prevalence or 0 < between < MIN_GROUP_SIZE):
            above_last_share = is_above
            cut["predicted"] = float(np.average(at_cut.gamma, weights=at_cut.weights))
            cut["observed"] = prevalence_estimate(at_cut)
            cut["calibration"] = calibration_curve(at_cut)
    if any(cut["auc"] for cut in report["cuts"]) and not charts.lacks_prevalence:
        predicted = predicted_levels(charts.log_odds, cut_points)
        report["kappa"] = weighted_kappa(charts, chart_levels, predicted)
    return report


def _at_cut(charts: ScoredCharts, is_above: Array, cut_point: Array) -> ScoredCharts:
    """Return the charts with the label "above the cut". A known prevalence is not this label's."""
    return replace(
        charts,
        labels=is_above.astype(int),
        log_odds=charts.log_odds - cut_point,
        design_weights=charts.weights,
        prevalence=None,
    )


def level_warnings(cohort: CohortArrays, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    """Warn about levels whose probabilities come mostly from the prior."""
    if len(names) <= 2:
        return
    if (cohort.levels == UNLABELLED).all():
        yield ModelWarning.too_few_at_level(
            f"No chart has a level, so the levels above {names[0]!r} are assumed to be equally "
            "common. Do not use their probabilities until you have trained with reviewed charts."
        )
        return
    patients = [count_patients(cohort.groups[cohort.levels == k]) for k in range(len(names))]
    if not patients[0]:
        yield ModelWarning.too_few_at_level(
            f"No chart has the lowest level, {names[0]!r}, so the charts were treated as a list of "
            "known cases, and give only the shares of the other levels. If no patient has that "
            "level, remove it from `levels`."
        )
    upper = list(zip(names[1:], patients[1:], strict=True))
    findings = []
    if unseen := " or ".join(repr(name) for name, count in upper if not count):
        findings.append(f"No chart has the level {unseen}, so its probability comes from a prior.")
    if rare := " or ".join(repr(name) for name, count in upper if 0 < count < MIN_GROUP_SIZE):
        findings.append(
            f"Fewer than {MIN_GROUP_SIZE} reviewed patients have the level {rare}, so its "
            "probability is very uncertain."
        )
    if findings:
        advice = "Review more charts, or merge such a level with the next one."
        yield ModelWarning.too_few_at_level(" ".join([*findings, advice]))
