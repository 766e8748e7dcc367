"""γ in bins, so that a model can be given another threshold or level without any patient's row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from model_core.datatypes import SMALLEST_GROUP, Array
from model_core.report.patient_list import CohortScores
from model_core.scoring.threshold import Threshold, finite_logit
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.rates import TABLED_THRESHOLDS

Bin = Mapping[str, Any]
# In log-odds: steps of a quarter up to 8, and then steps that grow, for a γ that saturates.
_POSITIVE_EDGES = np.r_[np.arange(1, 32) / 4, 8 * 1.1 ** np.arange(50), 1e3 * 2.0 ** np.arange(60)]
_EDGES = np.r_[-_POSITIVE_EDGES, 0, _POSITIVE_EDGES]
_COHORT_BINS = 200
_MOST_CHARTS = 5000


def bin_patients(scores: CohortScores) -> dict[str, Any]:
    """`cohort` has equal groups. `patients` has groups with sizes, finer among likely cases."""
    return {"cohort": _equal_groups(scores), "patients": _groups_by_anchor(scores)}


def unbinned_patients(stored: Mapping[str, Any]) -> CohortScores | None:
    if not stored["cohort"]:
        return None
    if not stored.get("patients"):  # model format 2
        return CohortScores(np.array(stored["cohort"]), np.ones(len(stored["cohort"])))
    log_odds, rows, anchored = (
        np.array([each[name] for each in stored["patients"]])
        for name in ("log_odds", "rows", "anchored")
    )
    return CohortScores(log_odds, rows, anchored if anchored.dtype == bool else None)


def shifted_patients(stored: Mapping[str, Any], shift: float) -> dict[str, Any]:
    patients = stored.get("patients") or []
    return {
        "cohort": [value + shift for value in stored["cohort"]],
        "patients": [each | {"log_odds": each["log_odds"] + shift} for each in patients],
    }


def _groups_by_anchor(scores: CohortScores) -> list[Bin]:
    """The mean log-odds of groups of similar patients; none if a group would be too small."""
    kinds: dict[bool | None, Array] = {None: np.ones(len(scores.weights), dtype=bool)}
    if scores.anchored is not None:
        kinds = {False: ~scores.anchored, True: scores.anchored}
    bins: list[Bin] = []
    for anchored, members in kinds.items():
        rows = np.flatnonzero(members)[np.argsort(scores.log_odds[members])]
        count = min(len(rows) // SMALLEST_GROUP, _COHORT_BINS)
        if len(rows) and not count:
            return []
        for part in np.array_split(rows, count) if count else ():
            mean = np.average(scores.log_odds[part], weights=scores.weights[part])
            size = float(scores.weights[part].sum())
            bins.append({"log_odds": round(float(mean), 3), "rows": size, "anchored": anchored})
    return bins


def _equal_groups(scores: CohortScores) -> list[float]:
    """The mean log-odds of equal groups of patients, from the lowest up."""
    count = int(np.clip(len(scores.weights) // SMALLEST_GROUP, 1, _COHORT_BINS))
    order = np.argsort(scores.log_odds)
    sizes, totals = (
        np.r_[0, np.cumsum(part[order])]
        for part in (scores.weights, scores.weights * scores.log_odds)
    )
    at_ends = np.interp(np.linspace(0, sizes[-1], count + 1), sizes, totals)
    return (np.diff(at_ends) * count / sizes[-1]).round(3).tolist()


def bin_charts(charts: ScoredCharts, threshold: Threshold) -> list[Bin]:
    """For each kind of chart and range of log-odds: the weight, and its worth in equal charts."""
    tabled = [Threshold.of_probability(value).log_odds for value in TABLED_THRESHOLDS]
    edges = np.unique(np.r_[_EDGES, threshold.log_odds, tabled])
    places = np.clip(np.searchsorted(edges, charts.log_odds, "right"), 1, len(edges) - 1) - 1
    patient = np.unique(charts.groups, return_inverse=True)[1]
    rows_each = len(patient) / (patient.max() + 1)
    anchored = np.zeros(len(places)) if charts.anchored is None else charts.anchored
    kinds = np.column_stack([places, charts.labels, anchored]).astype(int)
    bins: list[Bin] = []
    for place, label, has_anchor in np.unique(kinds, axis=0).tolist():
        weights = charts.weights[(kinds == (place, label, has_anchor)).all(axis=1)]
        worth = weights.sum() ** 2 / (weights @ weights) / rows_each
        ends = edges[place : place + 2]
        bins.append(
            {
                **_bin(expit(ends[0]), expit(ends[1]), label, weights.sum(), worth),
                "log_odds": ends.tolist(),
                "anchored": None if charts.anchored is None else bool(has_anchor),
            }
        )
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


def unbinned(bins: Sequence[Bin], shift: float) -> ScoredCharts:
    """Charts spread evenly through their bins, with `shift` added to their log-odds."""
    thinning = min(_MOST_CHARTS / sum(each["charts"] for each in bins), 1)
    parts = []
    for each in bins:
        count = max(round(each["charts"] * thinning), 1)
        log_odds = _spread(each, (np.arange(count) + 0.5) / count) + shift
        kind = np.full(count, each["label"]), np.full(count, each.get("anchored"))
        parts.append((*kind, log_odds, np.full(count, each["weight"] / count)))
    labels, anchored, log_odds, weights = map(np.concatenate, zip(*parts, strict=True))
    charts = ScoredCharts.unstratified(labels, log_odds, weights)
    return replace(charts, anchored=anchored if anchored.dtype == bool else None)


def _spread(each: Bin, positions: Array) -> Array:
    """Log-odds within a bin. The bins of model formats 1 and 2 are ranges of γ alone."""
    if "log_odds" in each:
        return np.interp(positions, (0, 1), each["log_odds"])
    return finite_logit(np.interp(positions, (0, 1), (each["low"], each["high"])))


def shifted_bins(bins: Sequence[Bin], shift: float) -> list[Bin]:
    moved: list[Bin] = []
    for each in bins:
        ends: dict[str, Any] = {
            end: float(expit(logit(each[end]) + shift)) for end in ("low", "high")
        }
        if "log_odds" in each:
            ends["log_odds"] = [end + shift for end in each["log_odds"]]
        moved.append({**each, **ends})
    return moved


def _bin(low: float, high: float, label: int, weight: float, charts: float) -> Bin:
    figures = {"low": low, "high": high, "weight": weight, "charts": charts}
    return {"label": label, **{name: float(value) for name, value in figures.items()}}
