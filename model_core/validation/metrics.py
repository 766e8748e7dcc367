"""How well probabilities match labels: scores with intervals, curves and a threshold table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import precision_recall_curve, roc_curve

from model_core.datatypes import Array
from model_core.scoring.threshold import Threshold
from model_core.validation.bootstrap import Interval, ScoredCharts, interval
from model_core.validation.rates import TABLED_THRESHOLDS, rates, share_of_cases

_CURVE_POINTS = 200
CHANCE = 0.55  # an AUC that is of no use


def performance(charts: ScoredCharts, threshold: Threshold) -> dict[str, Any]:
    """`rows` and `positives` count charts. Every other figure is weighted."""
    labels, ranking, weights = charts.labels, charts.log_odds, charts.weights
    false_positives, true_positives, _ = roc_curve(labels, ranking, sample_weight=weights)
    precision, recall, _ = precision_recall_curve(labels, ranking, sample_weight=weights)
    cuts = {value: Threshold.of_probability(value) for value in TABLED_THRESHOLDS}
    cuts[threshold.value] = threshold
    found = scores(charts)
    return {
        "rows": len(labels),
        "positives": int(labels.sum()),
        **found,
        "beats_chance": _is_above_chance(found) or _beats_chance_unweighted(charts),
        "roc": _curve(fpr=false_positives, tpr=true_positives),
        "precision_recall": []
        if charts.lacks_prevalence
        else _curve(recall=recall[::-1], precision=precision[::-1]),
        "calibration": [] if charts.lacks_prevalence else _calibration(charts),
        "thresholds": [operating_point(charts, cuts[value]) for value in sorted(cuts)],
    }


def _is_above_chance(found: dict[str, Interval]) -> bool:
    return (found["auc"]["low"] or 0) > CHANCE


def _beats_chance_unweighted(charts: ScoredCharts) -> bool:
    """If γ told nothing of the labels, it would be at chance however the charts were weighted."""
    if not np.ptp(charts.design_weights):
        return False
    equal = np.ones(len(charts.labels))
    return _is_above_chance(scores(replace(charts, design_weights=equal)))


def operating_point(charts: ScoredCharts, threshold: Threshold) -> dict[str, float | None]:
    return {"threshold": threshold.value, **rates(charts, threshold.flags(charts.log_odds))}


def auc(charts: ScoredCharts) -> float:
    return float(_scorer(charts)(charts.weights[None])[0, 0])


def scores(charts: ScoredCharts) -> dict[str, Interval]:
    """AUC, PR-AUC (average precision) and Brier score."""
    scorer, weights, labels = _scorer(charts), charts.weights, charts.labels
    values, draws = scorer(weights[None])[0], charts.resample(scorer)
    draws = np.clip(values + charts.widening * (draws - values), 0, 1).T
    (control, case), one_more = _shares_of_one_more(charts), charts.one_more(1)
    rarer, overall = np.maximum(control, case), one_more / (one_more + weights.sum())
    rng = np.random.default_rng(2)
    anywhere = rng.random(len(rarer))
    # As the lowest case, one has the prevalence for its precision; as the highest, 1.
    prevalence = weights @ labels / weights.sum()
    worst_errors = rng.choice(np.maximum(charts.gamma, 1 - charts.gamma) ** 2, len(rarer))
    leanings = {
        "auc": ((rarer, anywhere), (rarer, 1)),
        "pr_auc": ((rarer, prevalence), (case, 1)),
        "brier": ((overall, 0), (overall, worst_errors)),
    }
    return {
        name: interval(value, *(drawn + share * (end - drawn) for share, end in ends))
        for (name, ends), value, drawn in zip(leanings.items(), values, draws, strict=True)
    }


def auc_gain(charts: ScoredCharts, other: Array) -> Interval:
    """The AUC of the charts' log-odds less that of the `other` log-odds, resampled in pairs."""
    own, theirs = _scorer(charts), _scorer(replace(charts, log_odds=other))

    def gain(weights: Array) -> Array:
        return np.asarray(own(weights)[:, 0] - theirs(weights)[:, 0])

    value = gain(charts.weights[None])[0]
    draws = value + charts.widening * (charts.resample(gain) - value)
    # One more chart, which one model ranks perfectly and the other no better than chance.
    share = np.maximum(*_shares_of_one_more(charts))
    return interval(value, *(draws + share * (end - draws) for end in (-0.5, 0.5)))


def _shares_of_one_more(charts: ScoredCharts) -> list[Array]:
    """What one more control, and one more case, would be of its class."""
    totals = np.bincount(charts.labels, charts.weights)
    return [charts.one_more(y) / (charts.one_more(y) + totals[y]) for y in (0, 1)]


def _scorer(charts: ScoredCharts) -> Callable[[Array], Array]:
    """From weights (r, n) to the three scores (r, 3). scikit-learn's would sort anew for each.

    The AUC pairs cases with controls of their own fold. Pairs scored by two different fits would
    count the fits' disagreement as error, and understate it.
    """
    everyone = np.arange(len(charts.labels))
    folds = [everyone[charts.folds == fold] for fold in np.unique(charts.folds)]
    mixed = [rows for rows in folds if np.ptp(charts.labels[rows])] or [everyone]
    pooled, *by_fold = (_by_score(charts, rows) for rows in (everyone, *mixed))
    errors = (charts.gamma - charts.labels) ** 2

    def three_scores(weights: Array) -> Array:
        right = pairs = 0
        for cases, controls in (fold(weights) for fold in by_fold):
            right += (controls * (cases.cumsum(axis=1) - cases / 2)).sum(axis=1)
            pairs += cases.sum(axis=1) * controls.sum(axis=1)
        cases, controls = pooled(weights)
        precision = cases.cumsum(axis=1) / ((cases + controls).cumsum(axis=1) + 1e-300)
        average_precision = (cases * precision).sum(axis=1) / cases.sum(axis=1)
        return np.column_stack(
            [right / pairs, average_precision, weights @ errors / weights.sum(axis=1)]
        )

    return three_scores


def _by_score(charts: ScoredCharts, rows: Array) -> Callable[[Array], tuple[Array, Array]]:
    """From weights to those of the cases and the controls at each γ, from the highest down."""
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


def _curve(**axes: Array) -> list[dict[str, float]]:
    length = len(next(iter(axes.values())))
    kept = np.unique(np.linspace(0, length - 1, _CURVE_POINTS).round().astype(int))
    return [{name: float(values[k]) for name, values in axes.items()} for k in kept]


def _calibration(charts: ScoredCharts) -> list[dict[str, Any]]:
    """Up to ten bins of about equal size and twenty rows or more; equal γ share a bin."""
    gamma, n_bins = charts.gamma, int(np.clip(len(charts.gamma) // 20, 1, 10))
    bins = np.searchsorted(np.quantile(gamma, np.arange(1, n_bins) / n_bins), gamma)
    found = []
    for part in (charts.among(bins == k) for k in np.unique(bins)):
        observed = share_of_cases(part)
        found.append(
            {
                "predicted": float(np.average(part.gamma, weights=part.weights)),
                "observed": observed.pop("value"),
                **observed,
                "rows": len(part.labels),
            }
        )
    return found
