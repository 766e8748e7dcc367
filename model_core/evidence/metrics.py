"""How well probabilities match labels: scores with intervals, curves and a threshold table."""

from typing import Any

import numpy as np
from sklearn.metrics import precision_recall_curve, roc_curve

from model_core.checks import as_floats, check_groups, check_labels, require_both_classes
from model_core.records import UNLABELLED, Array, InputError

_RESAMPLES = 400
_CURVE_POINTS = 200


def evaluate(labels: Any, gamma: Any, threshold: float, groups: Any = None) -> dict[str, Any]:
    """Compare γ with the labels that are known. Intervals are 95%, resampling whole `groups`."""
    gamma = as_floats(gamma, "gamma")
    if gamma.ndim != 1 or not ((gamma >= 0) & (gamma <= 1)).all():
        raise InputError("gamma must be a vector of probabilities")
    labels, groups = check_labels(labels, len(gamma)), check_groups(groups, len(gamma))
    known = labels != UNLABELLED
    if not known.any():
        raise InputError("there are no labels to evaluate against")
    require_both_classes(labels)
    one_fold = np.zeros(known.sum(), dtype=int)
    return performance(labels[known], gamma[known], threshold, groups[known], one_fold)


def performance(
    labels: Array, gamma: Array, threshold: float, groups: Array, folds: Array
) -> dict[str, Any]:
    false_positives, true_positives, _ = roc_curve(labels, gamma)
    precision, recall, _ = precision_recall_curve(labels, gamma)
    cuts = sorted({threshold, 0.05, *(tenths / 10 for tenths in range(1, 10))})
    return {
        "rows": len(labels),
        "positives": int(labels.sum()),
        **scores(labels, gamma, groups, folds),
        "roc": _curve(fpr=false_positives, tpr=true_positives),
        "precision_recall": _curve(recall=recall[::-1], precision=precision[::-1]),
        "calibration": _calibration(labels, gamma),
        "thresholds": [operating_point(labels, gamma, cut) for cut in cuts],
        "at_threshold": operating_point(labels, gamma, threshold),
    }


def scores(labels: Array, gamma: Array, groups: Array, folds: Array) -> dict[str, dict[str, float]]:
    """AUC, PR-AUC (average precision) and Brier score, with percentile bootstrap intervals.

    The AUC pairs cases with controls of their own fold. Pairs scored by two different fits would
    count the fits' disagreement as error, and understate it.
    """
    rng = np.random.default_rng(0)
    group = np.unique(groups, return_inverse=True)[1]
    rank = np.unique(-gamma, return_inverse=True)[1]
    n_groups, errors = group.max() + 1, (gamma - labels) ** 2
    shape = folds.max() + 1, rank.max() + 1
    cells = np.ravel_multi_index((folds, rank), shape)

    # scikit-learn's functions give the same, but sort and validate anew for every resample.
    def weighted(weights: Array) -> list[float]:
        cases, controls = (
            np.bincount(cells, weights * (labels == y), np.prod(shape)).reshape(shape)
            for y in (1, 0)
        )
        brier = float(weights @ errors / weights.sum())
        return [_auc(cases, controls), _average_precision(cases.sum(0), controls.sum(0)), brier]

    draws = [weighted(np.ones(len(labels)))]
    for _ in range(_RESAMPLES):
        weights = np.bincount(rng.integers(n_groups, size=n_groups), minlength=n_groups)[group]
        if 0 < weights @ labels < weights.sum():
            draws.append(weighted(weights))
    low, high = np.quantile(draws, [0.025, 0.975], axis=0).tolist()
    return {
        name: {"value": draws[0][k], "low": low[k], "high": high[k]}
        for k, name in enumerate(("auc", "pr_auc", "brier"))
    }


def _auc(cases: Array, controls: Array) -> float:
    """From the weight of each class in each fold, at each score from the highest down."""
    pairs = cases.sum(axis=1) @ controls.sum(axis=1)
    if not pairs:  # no fold holds both classes
        return _auc(cases.sum(axis=0, keepdims=True), controls.sum(axis=0, keepdims=True))
    return float((controls * (cases.cumsum(axis=1) - cases / 2)).sum() / pairs)


def _average_precision(cases: Array, controls: Array) -> float:
    precision = cases.cumsum() / np.maximum((cases + controls).cumsum(), 1)
    return float(cases @ precision / cases.sum())


def operating_point(labels: Array, gamma: Array, threshold: float) -> dict[str, float | None]:
    """What calling every γ ≥ `threshold` a case gives; None for a ratio of no rows."""
    called, case = gamma >= threshold, labels == 1

    def share(hits: Array) -> float | None:
        return float(hits.mean()) if len(hits) else None

    return {
        "threshold": float(threshold),
        "sensitivity": share(called[case]),
        "specificity": share(~called[~case]),
        "ppv": share(case[called]),
        "npv": share(~case[~called]),
    }


def threshold_for(specificity: float, gamma: Array, control_weights: Array) -> float:
    """The lowest threshold with at least that share of the controls' weight below it."""
    order = np.argsort(gamma)
    below = np.cumsum(control_weights[order])
    last = gamma[order][np.searchsorted(below, specificity * below[-1] * (1 - 1e-12))]
    # A margin, so that rounding cannot carry patients who tie with `last` over the threshold.
    return float(min(last + 1e-6, 1.0))


def _curve(**axes: Array) -> list[dict[str, float]]:
    length = len(next(iter(axes.values())))
    kept = np.unique(np.linspace(0, length - 1, _CURVE_POINTS).round().astype(int))
    return [{name: float(values[k]) for name, values in axes.items()} for k in kept]


def _calibration(labels: Array, gamma: Array) -> list[dict[str, float]]:
    """Up to ten bins of about equal size and twenty rows or more; equal γ share a bin."""
    n_bins = int(np.clip(len(labels) // 20, 1, 10))
    bins = np.searchsorted(np.quantile(gamma, np.arange(1, n_bins) / n_bins), gamma)
    return [
        {
            "predicted": float(gamma[bins == k].mean()),
            "observed": float(labels[bins == k].mean()),
            "rows": int((bins == k).sum()),
        }
        for k in np.unique(bins)
    ]
