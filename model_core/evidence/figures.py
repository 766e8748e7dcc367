"""Every figure that scored charts give of their cohort, for a fit and for new charts alike."""

from dataclasses import replace
from typing import Any

import numpy as np

from model_core.evidence.charts import Charts
from model_core.evidence.design import Design
from model_core.evidence.metrics import operating_point, performance, scores
from model_core.evidence.rates import estimates
from model_core.evidence.thresholds import choose_threshold
from model_core.options import Target
from model_core.records import SMALLEST_GROUP, Array, Cohort, InputError

FEWEST_SUBGROUP_CHARTS = 20
_RULES = {"one_or_more": 1, "two_or_more": 2}
_RATES = ("sensitivity", "specificity", "ppv", "npv")


def scored_charts(
    cohort: Cohort, design: Design, rows: Array, gamma: Array, folds: Array | None = None
) -> tuple[Array, Charts]:
    """Those of the labelled `rows` that stand for somebody, and their charts."""
    kept = design.weights[rows] > 0
    rows, folds = rows[kept], np.zeros(kept.sum(), dtype=int) if folds is None else folds[kept]
    labels, weights = cohort.labels[rows], design.weights[rows]
    for y in np.unique(labels):  # of very many labels, the rows are a sample of each class
        weights[labels == y] *= (
            np.count_nonzero(design.weights[cohort.labels == y]) / (labels == y).sum()
        )
    parts = (
        design.strata[rows],
        cohort.groups[rows],
        folds,
        design.prevalence,
        design.lacks_prevalence,
    )
    return rows, Charts(labels, gamma[kept], weights, *parts)


def measured(charts: Charts, target: Target) -> dict[str, Any]:
    """The figures that need the charts alone. With one class there are no curves."""
    if target.kind == "ppv" and charts.lacks_prevalence:
        raise InputError("the charts look picked by their outcome, so target_ppv needs prevalence")
    cases = charts.weights * charts.labels
    threshold, met = choose_threshold(target, charts.gamma, cases, charts.weights - cases)
    point = operating_point(charts, threshold)
    return {
        "performance": performance(charts, threshold) if charts.has_both_classes else None,
        "threshold": _threshold_entry(point.pop("threshold"), target, met) | point,
        "estimates": estimates(charts, charts.gamma >= threshold),
    }


def unmeasured(gamma: Array, target: Target) -> dict[str, Any]:
    """With no held-out labels, the model's own probabilities stand in for them."""
    threshold, met = choose_threshold(target, gamma, gamma, 1 - gamma)
    return {
        "performance": None,
        "threshold": _threshold_entry(threshold, target, met) | dict.fromkeys(_RATES),
        "estimates": None,
        "rules": {},
        "subgroups": {},
    }


def by_patient(
    cohort: Cohort, rows: Array, charts: Charts, anchors: tuple[int, ...], threshold: float
) -> dict[str, Any]:
    """The figures that need more of each patient: the code rules, and the subgroups."""
    totals = cohort.total_of(anchors)[rows]
    rules = {name: estimates(charts, totals >= least) for name, least in _RULES.items() if anchors}
    return {
        "rules": {name: {rate: found[rate] for rate in _RATES} for name, found in rules.items()},
        "subgroups": {
            name: _subgroups(levels, cohort.groups, rows, charts, threshold)
            for name, levels in cohort.subgroups.items()
        },
    }


def compared(charts: Charts, gamma: Array) -> dict[str, Any]:
    return scores(replace(charts, gamma=gamma))


def _threshold_entry(value: float | None, target: Target, met: bool) -> dict[str, Any]:
    return {
        "value": value,
        "chosen_by": target.kind,
        "target": target.value,
        "target_met": met,
        "target_specificity": target.specificity,
    }


def _subgroups(
    levels: Array, groups: Array, rows: Array, charts: Charts, threshold: float
) -> list[dict[str, Any]]:
    """A level that few patients have is not even named, and one with few charts has no figures."""
    found = []
    for level in np.unique(levels[levels != ""]):
        if len(np.unique(groups[levels == level])) < SMALLEST_GROUP:
            continue
        members = levels[rows] == level
        entry: dict[str, Any] = {
            "level": str(level),
            "charts": None,
            "auc": None,
            "estimates": None,
        }
        entry["withheld"] = len(np.unique(charts.groups[members])) < FEWEST_SUBGROUP_CHARTS
        if not entry["withheld"]:
            part = charts.among(members)
            entry |= {
                "charts": int(members.sum()),
                "estimates": estimates(part, part.gamma >= threshold),
            }
            if np.bincount(part.labels, minlength=2).min() >= SMALLEST_GROUP:
                entry["auc"] = scores(part)["auc"]
        found.append(entry)
    return found
