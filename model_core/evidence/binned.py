"""γ in bins, so that a model can be given another threshold or level without any patient's row."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from model_core.evidence.charts import Charts
from model_core.records import SMALLEST_GROUP, Array

Bin = Mapping[str, Any]
_EDGES = np.r_[0, expit(np.arange(-32, 33) / 4), 1]
_COHORT_BINS = 200
_MOST_CHARTS = 5000


def bin_cohort(log_odds: Array) -> list[float]:
    """The mean log-odds of equal groups of patients, from the lowest up."""
    count = int(np.clip(len(log_odds) // SMALLEST_GROUP, 1, _COHORT_BINS))
    totals, n = np.r_[0, np.cumsum(np.sort(log_odds))], len(log_odds)
    at_ends = np.interp(np.linspace(0, n, count + 1), np.arange(n + 1), totals)
    return (np.diff(at_ends) * count / n).round(3).tolist()


def bin_charts(charts: Charts, threshold: float) -> list[Bin]:
    """For each class and range of γ, the weight, and how many equal charts it is worth."""
    edges = np.unique(np.r_[_EDGES, threshold, np.arange(1, 10) / 10, 0.05])
    places = np.minimum(np.searchsorted(edges, charts.gamma, "right"), len(edges) - 1) - 1
    patient = np.unique(charts.groups, return_inverse=True)[1]
    rows_each = len(patient) / (patient.max() + 1)
    bins: list[Bin] = []
    for place, label in sorted(set(zip(places.tolist(), charts.labels.tolist(), strict=True))):
        weights = charts.weights[(places == place) & (charts.labels == label)]
        worth = weights.sum() ** 2 / (weights @ weights) / rows_each
        bins.append(_bin(edges[place], edges[place + 1], label, weights.sum(), worth))
    return bins


def bins_of_table(performance: Mapping[str, Any]) -> list[Bin]:
    """For a report of format 1, whose threshold table is all that there is."""
    sizes = performance["rows"] - performance["positives"], performance["positives"]
    table = [
        (row["threshold"], 1 - row["specificity"], row["sensitivity"])
        for row in performance["thresholds"]
    ]
    return [
        _bin(lower[0], upper[0], label, count, count)
        for lower, upper in pairwise([(0, 1, 1), *table, (1, 0, 0)])
        for label in (0, 1)
        if (count := round(sizes[label] * (lower[1 + label] - upper[1 + label])))
    ]


def unbinned(bins: Sequence[Bin], shift: float) -> Charts:
    """Charts spread evenly through their bins, with `shift` added to their log-odds."""
    thinning = min(_MOST_CHARTS / sum(each["charts"] for each in bins), 1)
    parts = []
    for each in bins:
        count = max(round(each["charts"] * thinning), 1)
        gamma = each["low"] + (each["high"] - each["low"]) * (np.arange(count) + 0.5) / count
        parts.append((np.full(count, each["label"]), gamma, np.full(count, each["weight"] / count)))
    labels, gamma, weights = map(np.concatenate, zip(*parts, strict=True))
    return Charts.unstratified(labels, expit(logit(gamma) + shift), weights)


def shifted_bins(bins: Sequence[Bin], shift: float) -> list[Bin]:
    return [
        {**each, **{end: float(expit(logit(each[end]) + shift)) for end in ("low", "high")}}
        for each in bins
    ]


def _bin(low: float, high: float, label: int, weight: float, charts: float) -> Bin:
    figures = {"low": low, "high": high, "weight": weight, "charts": charts}
    return {"label": label, **{name: float(value) for name, value in figures.items()}}
