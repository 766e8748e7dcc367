"""How well γ matches the labels: metrics with intervals, curves and a table of thresholds."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from sklearn.metrics import precision_recall_curve, roc_curve

from model_core.datatypes import Array
from model_core.scoring.threshold import Threshold
from model_core.validation.bootstrap import ScoredCharts, interval
from model_core.validation.rates import STANDARD_THRESHOLDS, prevalence_estimate, rates
from model_core.validation.schema import (
    CalibrationPoint,
    Interval,
    OperatingPoint,
    Performance,
    PrecisionRecallPoint,
    RocPoint,
    ScoreMetrics,
)

_MAX_CURVE_POINTS = 200
CHANCE_AUC = 0.55  # an AUC up to this counts as no better than chance


def performance(charts: ScoredCharts, threshold: Threshold) -> Performance:
    thresholds = {value: Threshold.of_probability(value) for value in STANDARD_THRESHOLDS}
    thresholds[threshold.value] = threshold
    metrics = score_metrics(charts)
    return {
        "rows": len(charts.labels),
        "positives": int(charts.labels.sum()),
        **metrics,
        "beats_chance": _is_above_chance(metrics) or _beats_chance_unweighted(charts),
        "roc": _roc_curve(charts),
        "precision_recall": [] if charts.lacks_prevalence else _precision_recall_curve(charts),
        "calibration": [] if charts.lacks_prevalence else calibration_curve(charts),
        "thresholds": [_operating_point(charts, thresholds[value]) for value in sorted(thresholds)],
    }


def _is_above_chance(metrics: ScoreMetrics) -> bool:
    return metrics["auc"]["low"] > CHANCE_AUC


def _beats_chance_unweighted(charts: ScoredCharts) -> bool:
    """Test with equal weights. A γ that is unrelated to the labels fails under any weights."""
    if not np.ptp(charts.design_weights):
        return False
    equal = np.ones(len(charts.labels))
    return _is_above_chance(score_metrics(replace(charts, design_weights=equal)))


def _operating_point(charts: ScoredCharts, threshold: Threshold) -> OperatingPoint:
    return {"threshold": threshold.value, **rates(charts, threshold.flags(charts.log_odds))}


def auc(charts: ScoredCharts) -> float:
    return float(_metrics_function(charts)(charts.weights[None])[0, 0])


def score_metrics(charts: ScoredCharts) -> ScoreMetrics:
    """Compute the AUC, the PR-AUC (average precision) and the Brier score, with intervals."""
    compute, weights, labels = _metrics_function(charts), charts.weights, charts.labels
    values, draws = compute(weights[None])[0], charts.resample(compute)
    auc_draws, pr_auc_draws, brier_draws = np.clip(
        values + charts.widening * (draws - values), 0, 1
    ).T
    # Each end of an interval moves the draws towards the value that an extra chart would have.
    control_share, case_share = _extra_chart_shares(charts)
    larger_share = np.maximum(control_share, case_share)
    extra_weight = charts.extra_chart_weight(1)
    overall_share = extra_weight / (extra_weight + weights.sum())
    rng = np.random.default_rng(2)
    random_ranks = rng.random(len(larger_share))
    worst_errors = rng.choice(np.maximum(charts.gamma, 1 - charts.gamma) ** 2, len(larger_share))
    prevalence = weights @ labels / weights.sum()
    return ScoreMetrics(
        auc=interval(
            values[0],
            _move_towards(auc_draws, random_ranks, larger_share),
            _move_towards(auc_draws, 1, larger_share),
        ),
        # The precision at an extra case is the prevalence if it ranks last, and 1 if it is first.
        pr_auc=interval(
            values[1],
            _move_towards(pr_auc_draws, prevalence, larger_share),
            _move_towards(pr_auc_draws, 1, case_share),
        ),
        brier=interval(
            values[2],
            _move_towards(brier_draws, 0, overall_share),
            _move_towards(brier_draws, worst_errors, overall_share),
        ),
    )


def auc_gain(charts: ScoredCharts, other_log_odds: Array) -> Interval:
    """Return the charts' AUC minus that of other log-odds, with a paired bootstrap interval."""
    this_model = _metrics_function(charts)
    other_model = _metrics_function(replace(charts, log_odds=other_log_odds))

    def gain(weights: Array) -> Array:
        return np.asarray(this_model(weights)[:, 0] - other_model(weights)[:, 0])

    value = gain(charts.weights[None])[0]
    draws = value + charts.widening * (charts.resample(gain) - value)
    # One model ranks the extra chart perfectly, and the other no better than chance.
    share = np.maximum(*_extra_chart_shares(charts))
    return interval(value, _move_towards(draws, -0.5, share), _move_towards(draws, 0.5, share))


def _move_towards(draws: Array, target: Array | float, share: Array) -> Array:
    return np.asarray(draws + share * (target - draws))


def _extra_chart_shares(charts: ScoredCharts) -> list[Array]:
    """Return the share of its class's weight that an extra control, and an extra case, has."""
    totals = np.bincount(charts.labels, charts.weights)
    extra = [charts.extra_chart_weight(label) for label in (0, 1)]
    return [extra[label] / (extra[label] + totals[label]) for label in (0, 1)]


def _metrics_function(charts: ScoredCharts) -> Callable[[Array], Array]:
    """Return a function from weights (r, n) to the AUC, the PR-AUC and the Brier score (r, 3).

    It sorts the charts once, whereas scikit-learn would sort them for every draw. The AUC pairs
    cases only with controls of the same fold. Pairs that two different fits had scored would count
    the difference between the fits as error, and understate the AUC.
    """
    all_rows = np.arange(len(charts.labels))
    folds = [all_rows[charts.folds == fold] for fold in np.unique(charts.folds)]
    two_class_folds = [rows for rows in folds if np.ptp(charts.labels[rows])] or [all_rows]
    pooled, *by_fold = (_totals_by_score(charts, rows) for rows in (all_rows, *two_class_folds))
    errors = (charts.gamma - charts.labels) ** 2

    def compute(weights: Array) -> Array:
        concordant = pairs = 0
        for cases, controls in (fold(weights) for fold in by_fold):
            concordant += (controls * (cases.cumsum(axis=1) - cases / 2)).sum(axis=1)
            pairs += cases.sum(axis=1) * controls.sum(axis=1)
        cases, controls = pooled(weights)
        precision = cases.cumsum(axis=1) / ((cases + controls).cumsum(axis=1) + 1e-300)
        average_precision = (cases * precision).sum(axis=1) / cases.sum(axis=1)
        return np.column_stack(
            [concordant / pairs, average_precision, weights @ errors / weights.sum(axis=1)]
        )

    return compute


def _totals_by_score(charts: ScoredCharts, rows: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function that sums the weights of cases and of controls at each γ, highest first."""
    order = rows[np.argsort(-charts.log_odds[rows], kind="stable")]
    starts = np.flatnonzero(np.r_[True, np.diff(charts.log_odds[order]) != 0])
    is_case = charts.labels[order] == 1

    def totals(weights: Array) -> tuple[Array, Array]:
        ordered = weights[:, order]
        cases, controls = (
            np.add.reduceat(ordered * mask, starts, axis=1) for mask in (is_case, ~is_case)
        )
        return cases, controls

    return totals


def _roc_curve(charts: ScoredCharts) -> list[RocPoint]:
    fpr, tpr, _ = roc_curve(charts.labels, charts.log_odds, sample_weight=charts.weights)
    return [RocPoint(fpr=x, tpr=y) for x, y in _thin_curve(fpr, tpr)]


def _precision_recall_curve(charts: ScoredCharts) -> list[PrecisionRecallPoint]:
    precision, recall, _ = precision_recall_curve(
        charts.labels, charts.log_odds, sample_weight=charts.weights
    )
    points = _thin_curve(recall[::-1], precision[::-1])
    return [PrecisionRecallPoint(recall=x, precision=y) for x, y in points]


def _thin_curve(x: Array, y: Array) -> Iterator[tuple[float, float]]:
    for k in np.unique(np.linspace(0, len(x) - 1, _MAX_CURVE_POINTS).round().astype(int)):
        yield float(x[k]), float(y[k])


def calibration_curve(charts: ScoredCharts) -> list[CalibrationPoint]:
    """Group the charts into at most ten bins of about 20 or more. Tied charts share a bin."""
    gamma, n_bins = charts.gamma, int(np.clip(len(charts.gamma) // 20, 1, 10))
    bins = np.searchsorted(np.quantile(gamma, np.arange(1, n_bins) / n_bins), gamma)
    points = []
    for part in (charts.subset(bins == k) for k in np.unique(bins)):
        observed = prevalence_estimate(part)
        points.append(
            CalibrationPoint(
                predicted=float(np.average(part.gamma, weights=part.weights)),
                observed=observed["value"],
                low=observed["low"],
                high=observed["high"],
                rows=len(part.labels),
            )
        )
    return points
