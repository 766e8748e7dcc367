"""The sensitivity, specificity, PPV, NPV and F1 of a list of patients, and the prevalence."""

import numpy as np

from model_core.datatypes import Array
from model_core.validation.bootstrap import Interval, ScoredCharts, interval

TABLED_THRESHOLDS = (0.05, *(tenths / 10 for tenths in range(1, 10)))
# The cells of the table, by (label, flagged).
_CELLS = _TP, _FN, _FP, _TN = (1, True), (1, False), (0, True), (0, False)
# The cells that each rate counts as right, and as wrong.
_RATES = {
    "sensitivity": ((_TP,), (_FN,)),
    "specificity": ((_TN,), (_FP,)),
    "ppv": ((_TP,), (_FP,)),
    "npv": ((_TN,), (_FN,)),
    "f1": ((_TP, _TP), (_FN, _FP)),
}
RATES = tuple(_RATES)
_NEED_PREVALENCE = ("ppv", "npv", "f1")


def rates(charts: ScoredCharts, flagged: Array) -> dict[str, float | None]:
    """None for a ratio of no rows, and for one that needs a prevalence that nobody knows."""
    cells = dict(zip(_CELLS, charts.weights @ _table(charts, flagged), strict=True))
    found = {
        name: _ratio(*(sum(cells[cell] for cell in side) for side in sides))
        for name, sides in _RATES.items()
    }
    return found | dict.fromkeys(_NEED_PREVALENCE if charts.lacks_prevalence else ())


def estimates(charts: ScoredCharts, flagged: Array) -> dict[str, Interval]:
    table = _table(charts, flagged)
    draws = dict(zip(_CELLS, charts.resample(lambda weights: weights @ table).T, strict=True))
    more = {cell: charts.one_more(cell[0], flagged == cell[1]) for cell in _CELLS}
    found = {"prevalence": share_of_cases(charts)}
    for name, value in rates(charts, flagged).items():
        right, wrong = _RATES[name]
        hits, misses = (np.sum([draws[cell] for cell in side], axis=0) for side in (right, wrong))
        hit, miss = len(right) * more[right[0]], np.max([more[cell] for cell in wrong], axis=0)
        found[name] = _share(value, hits, misses, hit, miss)
    return found


def f1_gain(charts: ScoredCharts, flagged: Array, others: Array) -> Interval | None:
    """The F1 of the `flagged` charts less that of the `others`, resampled in pairs.

    None if the charts cannot give an F1.
    """
    if charts.lacks_prevalence or not charts.labels.any():
        return None

    def cells(labels: Array, *lists: Array) -> Array:
        """For each list, the numerator and the denominator of its F1."""
        parts = [(2 * labels * listed, labels + listed) for listed in lists]
        return np.column_stack([column for part in parts for column in part]).astype(float)

    def gain(totals: Array) -> Array:
        return np.asarray(totals[..., 0] / totals[..., 1] - totals[..., 2] / totals[..., 3])

    table = cells(charts.labels, flagged, others)
    draws = charts.resample(lambda weights: weights @ table)
    # One more chart on which the lists differ: a case or a control, on one list or the other.
    labels, on_this_list = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    leanings = [
        gain(draws + np.outer(charts.one_more(label, flagged != others), chart))
        for label, chart in zip(labels, cells(labels, on_this_list, 1 - on_this_list), strict=True)
    ]
    value = float(gain(charts.weights @ table))
    return interval(value, np.min(leanings, axis=0), np.max(leanings, axis=0))


def share_of_cases(charts: ScoredCharts) -> Interval:
    if charts.prevalence is not None:
        return dict.fromkeys(("value", "low", "high"), charts.prevalence)
    classes = np.column_stack([charts.labels, 1 - charts.labels]).astype(float)
    cases, controls = charts.resample(lambda weights: weights @ classes).T
    value = None if charts.lacks_prevalence else _ratio(*charts.weights @ classes)
    return _share(value, cases, controls, charts.one_more(1), charts.one_more(0))


def _table(charts: ScoredCharts, flagged: Array) -> Array:
    cells = [(charts.labels == label) & (flagged == side) for label, side in _CELLS]
    return np.column_stack(cells).astype(float)


def _ratio(hits: float, misses: float) -> float | None:
    return float(hits / (hits + misses)) if hits + misses else None


def _share(value: float | None, hits: Array, misses: Array, hit: Array, miss: Array) -> Interval:
    """`hit` and `miss` are the weights of one more of each."""
    total = hits + misses + 1e-300
    return interval(value, hits / (total + miss), (hits + hit) / (total + hit))
