"""Scores in bins, so that a model can be recalibrated without storing any patient's row.

Drift detection uses this module during scoring, so it must not import scikit-learn.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from model_core.datatypes import MIN_GROUP_SIZE, Array
from model_core.report.patient_list import CohortScores
from model_core.report.schema import BinnedScores, ChartBin, PatientBin
from model_core.scoring.threshold import Threshold, finite_logit
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.rates import STANDARD_THRESHOLDS
from model_core.validation.schema import Performance

# Bin edges in log-odds: steps of 0.25 up to 8, and then growing steps, where γ saturates.
_POSITIVE_EDGES = np.r_[np.arange(1, 32) / 4, 8 * 1.1 ** np.arange(50), 1e3 * 2.0 ** np.arange(60)]
_EDGES = np.r_[-_POSITIVE_EDGES, 0, _POSITIVE_EDGES]
_MAX_COHORT_BINS = 200
_MAX_UNBINNED_CHARTS = 5000


def bin_scores(scores: CohortScores, chart_bins: list[ChartBin] | None) -> BinnedScores:
    """Bin the cohort's scores, and store them with charts that are already binned."""
    return BinnedScores(
        cohort=_equal_group_means(scores), patients=_bin_patients(scores), charts=chart_bins
    )


def unbinned_patients(binned: BinnedScores) -> CohortScores | None:
    """Rebuild the cohort's approximate scores from its bins. Return None if there are no bins."""
    if not binned["cohort"]:
        return None
    patients = binned.get("patients")
    if not patients:  # model format 2, or a cohort with a group too small to store
        return CohortScores(np.array(binned["cohort"]), np.ones(len(binned["cohort"])))
    anchored = np.array([group["anchored"] for group in patients])
    return CohortScores(
        log_odds=np.array([group["log_odds"] for group in patients]),
        weights=np.array([group["rows"] for group in patients]),
        anchored=anchored if anchored.dtype == bool else None,
    )


def shift_binned_scores(binned: BinnedScores, shift: float) -> BinnedScores:
    """Add `shift` to the log-odds of every bin."""
    cohort, patients, charts = binned["cohort"], binned.get("patients") or [], binned["charts"]
    return BinnedScores(
        cohort=None if cohort is None else [value + shift for value in cohort],
        patients=[{**group, "log_odds": group["log_odds"] + shift} for group in patients],
        charts=None if charts is None else [_shift_chart_bin(each, shift) for each in charts],
    )


def _shift_chart_bin(chart_bin: ChartBin, shift: float) -> ChartBin:
    shifted = chart_bin.copy()
    shifted["low"] = float(expit(logit(chart_bin["low"]) + shift))
    shifted["high"] = float(expit(logit(chart_bin["high"]) + shift))
    if "log_odds" in chart_bin:
        shifted["log_odds"] = [end + shift for end in chart_bin["log_odds"]]
    return shifted


def _bin_patients(scores: CohortScores) -> list[PatientBin]:
    """Group rows by anchor status and log-odds. Return no bins if a group would be too small.

    The sample is enriched with likely cases, so the bins are narrower among those.
    """
    masks: dict[bool | None, Array] = {None: np.ones(len(scores.weights), dtype=bool)}
    if scores.anchored is not None:
        masks = {False: ~scores.anchored, True: scores.anchored}
    bins = []
    for anchored, members in masks.items():
        rows = np.flatnonzero(members)[np.argsort(scores.log_odds[members])]
        if not len(rows):
            continue
        if len(rows) < MIN_GROUP_SIZE:
            return []
        for part in np.array_split(rows, min(len(rows) // MIN_GROUP_SIZE, _MAX_COHORT_BINS)):
            mean = np.average(scores.log_odds[part], weights=scores.weights[part])
            size = float(scores.weights[part].sum())
            bins.append(PatientBin(log_odds=round(float(mean), 3), rows=size, anchored=anchored))
    return bins


def _equal_group_means(scores: CohortScores) -> list[float]:
    """Split the cohort into groups of equal size, and return their mean log-odds, lowest first."""
    n_groups = int(np.clip(len(scores.weights) // MIN_GROUP_SIZE, 1, _MAX_COHORT_BINS))
    order = np.argsort(scores.log_odds)
    sizes, totals = (
        np.r_[0, np.cumsum(part[order])]
        for part in (scores.weights, scores.weights * scores.log_odds)
    )
    totals_at_edges = np.interp(np.linspace(0, sizes[-1], n_groups + 1), sizes, totals)
    return (np.diff(totals_at_edges) * n_groups / sizes[-1]).round(3).tolist()


def bin_charts(charts: ScoredCharts, threshold: Threshold) -> list[ChartBin]:
    """Group the charts by label, anchor status and log-odds. No bin spans a reported threshold."""
    standard = [Threshold.of_probability(value).log_odds for value in STANDARD_THRESHOLDS]
    edges = np.unique(np.r_[_EDGES, threshold.log_odds, standard])
    indices = np.clip(np.searchsorted(edges, charts.log_odds, "right"), 1, len(edges) - 1) - 1
    patient = np.unique(charts.groups, return_inverse=True)[1]
    rows_per_patient = len(patient) / (patient.max() + 1)
    anchored = np.zeros(len(indices)) if charts.anchored is None else charts.anchored
    keys = np.column_stack([indices, charts.labels, anchored]).astype(int)
    bins = []
    for index, label, has_anchor in np.unique(keys, axis=0).tolist():
        weights = charts.weights[(keys == (index, label, has_anchor)).all(axis=1)]
        effective_charts = weights.sum() ** 2 / (weights @ weights) / rows_per_patient
        ends = edges[index : index + 2]
        bins.append(
            ChartBin(
                label=label,
                low=float(expit(ends[0])),
                high=float(expit(ends[1])),
                weight=float(weights.sum()),
                charts=float(effective_charts),
                log_odds=ends.tolist(),
                anchored=None if charts.anchored is None else bool(has_anchor),
            )
        )
    return bins


def bins_from_threshold_table(performance: Performance) -> list[ChartBin]:
    """Rebuild the chart bins for a report of model format 1, which has only a threshold table."""
    class_sizes = performance["rows"] - performance["positives"], performance["positives"]
    # Each threshold, with the proportions of the controls and of the cases that it flags.
    table = [
        (row["threshold"], (1 - row["specificity"], row["sensitivity"]))
        for row in performance["thresholds"]
        if row["specificity"] is not None and row["sensitivity"] is not None
    ]
    table = [(0.0, (1.0, 1.0)), *table, (1.0, (0.0, 0.0))]
    return [
        ChartBin(label=label, low=float(low), high=float(high), weight=count, charts=count)
        for (low, above_low), (high, above_high) in pairwise(table)
        for label in (0, 1)
        if (count := float(round(class_sizes[label] * (above_low[label] - above_high[label]))))
    ]


def unbinned_charts(bins: Sequence[ChartBin], shift: float) -> ScoredCharts:
    """Rebuild approximate charts, evenly spaced in their bins, and add `shift` to the log-odds."""
    thinning = min(_MAX_UNBINNED_CHARTS / sum(chart_bin["charts"] for chart_bin in bins), 1)
    parts = []
    for chart_bin in bins:
        count = max(round(chart_bin["charts"] * thinning), 1)
        parts.append(
            (
                np.full(count, chart_bin["label"]),
                np.full(count, chart_bin.get("anchored")),
                _evenly_spaced_log_odds(chart_bin, count) + shift,
                np.full(count, chart_bin["weight"] / count),
            )
        )
    labels, anchored, log_odds, weights = map(np.concatenate, zip(*parts, strict=True))
    charts = ScoredCharts.unstratified(labels, log_odds, weights)
    return replace(charts, anchored=anchored if anchored.dtype == bool else None)


def _evenly_spaced_log_odds(chart_bin: ChartBin, count: int) -> Array:
    positions = (np.arange(count) + 0.5) / count
    if "log_odds" in chart_bin:
        return np.interp(positions, (0, 1), chart_bin["log_odds"])
    # The bins of model formats 1 and 2 have only a range of γ.
    return finite_logit(np.interp(positions, (0, 1), (chart_bin["low"], chart_bin["high"])))
