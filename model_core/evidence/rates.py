"""What flagging some patients gives: sensitivity, specificity, PPV and NPV; and the prevalence."""

import numpy as np

from model_core.evidence.charts import Charts, Interval, interval
from model_core.records import Array

# The cells of the table, by (label, flagged).
_CELLS = _TP, _FN, _FP, _TN = (1, True), (1, False), (0, True), (0, False)
_RATES = {
    "sensitivity": (_TP, _FN),
    "specificity": (_TN, _FP),
    "ppv": (_TP, _FP),
    "npv": (_TN, _FN),
}


def rates(charts: Charts, flagged: Array) -> dict[str, float | None]:
    """None for a ratio of no rows, and for one that needs a prevalence that nobody knows."""
    cells = dict(zip(_CELLS, charts.weights @ _table(charts, flagged), strict=True))
    found = {name: _ratio(cells[hit], cells[miss]) for name, (hit, miss) in _RATES.items()}
    return found | dict.fromkeys(("ppv", "npv") if charts.lacks_prevalence else ())


def estimates(charts: Charts, flagged: Array) -> dict[str, Interval]:
    table = _table(charts, flagged)
    draws = dict(zip(_CELLS, charts.resample(lambda weights: weights @ table).T, strict=True))
    more = {cell: charts.one_more(cell[0], flagged == cell[1]) for cell in _CELLS}
    found = {"prevalence": share_of_cases(charts)}
    for name, value in rates(charts, flagged).items():
        hit, miss = _RATES[name]
        found[name] = _share(value, draws[hit], draws[miss], more[hit], more[miss])
    return found


def share_of_cases(charts: Charts) -> Interval:
    if charts.prevalence is not None:
        return dict.fromkeys(("value", "low", "high"), charts.prevalence)
    classes = np.column_stack([charts.labels, 1 - charts.labels]).astype(float)
    cases, controls = charts.resample(lambda weights: weights @ classes).T
    value = None if charts.lacks_prevalence else _ratio(*charts.weights @ classes)
    return _share(value, cases, controls, charts.one_more(1), charts.one_more(0))


def _table(charts: Charts, flagged: Array) -> Array:
    cells = [(charts.labels == label) & (flagged == side) for label, side in _CELLS]
    return np.column_stack(cells).astype(float)


def _ratio(hits: float, misses: float) -> float | None:
    return float(hits / (hits + misses)) if hits + misses else None


def _share(value: float | None, hits: Array, misses: Array, hit: Array, miss: Array) -> Interval:
    """`hit` and `miss` are the weights of one more of each."""
    total = hits + misses + 1e-300
    return interval(value, hits / (total + miss), (hits + hit) / (total + hit))
