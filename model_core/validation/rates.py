"""The sensitivity, specificity, PPV, NPV and F1 of a list of patients, and the prevalence."""

import numpy as np

from model_core.datatypes import Array
from model_core.validation.bootstrap import ScoredCharts, interval
from model_core.validation.schema import (
    Estimate,
    Estimates,
    Interval,
    RateEstimates,
    RateName,
    Rates,
)

# A report gives the rates at these thresholds, and at the model's own.
STANDARD_THRESHOLDS = (0.05, *(tenths / 10 for tenths in range(1, 10)))
# The cells of the confusion matrix, as (label, flagged).
_CELLS = _TP, _FN, _FP, _TN = (1, True), (1, False), (0, True), (0, False)
# The cells that each rate counts as correct, and as wrong.
_RATE_CELLS = {
    "sensitivity": ((_TP,), (_FN,)),
    "specificity": ((_TN,), (_FP,)),
    "ppv": ((_TP,), (_FP,)),
    "npv": ((_TN,), (_FN,)),
    "f1": ((_TP, _TP), (_FN, _FP)),
}
_NEED_PREVALENCE = ("ppv", "npv", "f1")


def rates(charts: ScoredCharts, flagged: Array) -> Rates:
    """Compute the rates. One is None if its denominator is zero or needs an unknown prevalence."""
    totals = dict(zip(_CELLS, charts.weights @ _cell_indicators(charts, flagged), strict=True))

    def rate(name: RateName) -> float | None:
        if charts.lacks_prevalence and name in _NEED_PREVALENCE:
            return None
        correct, wrong = (sum(totals[cell] for cell in cells) for cells in _RATE_CELLS[name])
        return _proportion(correct, wrong)

    return Rates(
        sensitivity=rate("sensitivity"),
        specificity=rate("specificity"),
        ppv=rate("ppv"),
        npv=rate("npv"),
        f1=rate("f1"),
    )


def rate_estimates(charts: ScoredCharts, flagged: Array) -> RateEstimates:
    """Compute the rates with their confidence intervals."""
    values, indicators = rates(charts, flagged), _cell_indicators(charts, flagged)
    draws = dict(zip(_CELLS, charts.resample(lambda weights: weights @ indicators).T, strict=True))
    extra = {cell: charts.extra_chart_weight(cell[0], flagged == cell[1]) for cell in _CELLS}

    def estimate(name: RateName) -> Estimate:
        correct, wrong = _RATE_CELLS[name]
        return _proportion_estimate(
            values[name],
            hits=np.sum([draws[cell] for cell in correct], axis=0),
            misses=np.sum([draws[cell] for cell in wrong], axis=0),
            extra_hit=len(correct) * extra[correct[0]],
            extra_miss=np.max([extra[cell] for cell in wrong], axis=0),
        )

    return RateEstimates(
        sensitivity=estimate("sensitivity"),
        specificity=estimate("specificity"),
        ppv=estimate("ppv"),
        npv=estimate("npv"),
        f1=estimate("f1"),
    )


def estimates(charts: ScoredCharts, flagged: Array) -> Estimates:
    """Compute the prevalence and the rates, with their confidence intervals."""
    return {"prevalence": prevalence_estimate(charts), **rate_estimates(charts, flagged)}


def f1_gain(charts: ScoredCharts, flagged: Array, other_flagged: Array) -> Interval | None:
    """Return the F1 of one list minus that of another, with a paired bootstrap interval.

    The result is None if the charts cannot give an F1.
    """
    if charts.lacks_prevalence or not charts.labels.any():
        return None

    def f1_terms(labels: Array, *lists: Array) -> Array:
        """Return what each chart adds to the numerator and the denominator of each list's F1."""
        parts = [(2 * labels * listed, labels + listed) for listed in lists]
        return np.column_stack([column for part in parts for column in part]).astype(float)

    def gain(totals: Array) -> Array:
        return np.asarray(totals[..., 0] / totals[..., 1] - totals[..., 2] / totals[..., 3])

    terms = f1_terms(charts.labels, flagged, other_flagged)
    draws = charts.resample(lambda weights: weights @ terms)
    # The extra chart is one on which the lists differ: a case or a control, on either list.
    extra_labels, on_first_list = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    extra_terms = f1_terms(extra_labels, on_first_list, 1 - on_first_list)
    gains = [
        gain(draws + np.outer(charts.extra_chart_weight(label, flagged != other_flagged), chart))
        for label, chart in zip(extra_labels, extra_terms, strict=True)
    ]
    value = float(gain(charts.weights @ terms))
    return interval(value, np.min(gains, axis=0), np.max(gains, axis=0))


def prevalence_estimate(charts: ScoredCharts) -> Estimate:
    """Estimate the proportion of cases. A known prevalence has an interval of zero width."""
    if charts.prevalence is not None:
        return Estimate(value=charts.prevalence, low=charts.prevalence, high=charts.prevalence)
    classes = np.column_stack([charts.labels, 1 - charts.labels]).astype(float)
    cases, controls = charts.resample(lambda weights: weights @ classes).T
    value = None if charts.lacks_prevalence else _proportion(*charts.weights @ classes)
    return _proportion_estimate(
        value, cases, controls, charts.extra_chart_weight(1), charts.extra_chart_weight(0)
    )


def _cell_indicators(charts: ScoredCharts, flagged: Array) -> Array:
    cells = [(charts.labels == label) & (flagged == is_flagged) for label, is_flagged in _CELLS]
    return np.column_stack(cells).astype(float)


def _proportion(hits: float, misses: float) -> float | None:
    return float(hits / (hits + misses)) if hits + misses else None


def _proportion_estimate(
    value: float | None, hits: Array, misses: Array, extra_hit: Array, extra_miss: Array
) -> Estimate:
    """Add an interval to a proportion. Each array holds a total weight for each draw."""
    if value is None:
        return Estimate(value=None, low=0.0, high=1.0)
    total = hits + misses + 1e-300
    lower_draws, upper_draws = hits / (total + extra_miss), (hits + extra_hit) / (total + extra_hit)
    return {**interval(value, lower_draws, upper_draws)}
