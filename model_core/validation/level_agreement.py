"""The agreement between predicted and reviewed levels."""

import numpy as np

from model_core.datatypes import Array
from model_core.validation.bootstrap import ScoredCharts, interval
from model_core.validation.schema import Interval


def weighted_kappa(charts: ScoredCharts, levels: Array, predicted: Array) -> Interval:
    """Return Cohen's κ with quadratic weights. The charts must have at least two levels."""
    terms = _kappa_terms(levels, predicted)
    value = float(_kappa(charts.weights @ terms))
    draws = charts.resample(lambda weights: weights @ terms)
    # The extra chart is at the lowest or the highest level, and is predicted to be at either.
    extra_levels = np.array([0, 0, 1, 1]) * levels.max()
    extra_predicted = np.array([0, 1, 0, 1]) * max(predicted.max(), 1)
    with_extra = [
        _kappa(draws + np.outer(charts.extra_chart_weight(min(level, 1), is_similar), chart))
        for level, is_similar, chart in zip(
            extra_levels,
            (predicted > 0) == (extra_predicted[:, None] > 0),
            _kappa_terms(extra_levels, extra_predicted),
            strict=True,
        )
    ]
    widened = np.clip(value + charts.widening * (np.array(with_extra) - value), -1, 1)
    return interval(value, widened.min(axis=0), widened.max(axis=0))


def _kappa_terms(first: Array, second: Array) -> Array:
    """Return what each chart adds to the five sums from which κ is computed."""
    terms = [np.ones(len(first)), first, second, first * second, first**2 + second**2]
    return np.column_stack(terms)


def _kappa(sums: Array) -> Array:
    """Return 1 minus the mean squared difference, relative to its value for independent levels."""
    first, second, product, squares = (sums[..., 1:] / sums[..., :1]).T
    return np.asarray(2 * (product - first * second) / (squares - 2 * first * second + 1e-300))
