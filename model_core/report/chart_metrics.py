"""Every figure that scored charts give of their cohort, for a fit and for new charts alike."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.classifier.threshold_choice import threshold_for, with_best_expected_f1
from model_core.datatypes import SMALLEST_GROUP, Array, CohortArrays, InputError
from model_core.inputs.options import ThresholdTarget
from model_core.report.patient_list import CohortScores
from model_core.sampling.design import SamplingDesign
from model_core.scoring.threshold import Threshold
from model_core.validation.bootstrap import Interval, ScoredCharts
from model_core.validation.metrics import auc_gain, performance, scores
from model_core.validation.rates import RATES, estimates, f1_gain, rates

FEWEST_SUBGROUP_CHARTS = 20
_RULES = {"one_or_more": 1, "two_or_more": 2}


def scored_charts(
    cohort: CohortArrays,
    design: SamplingDesign,
    rows: Array,
    log_odds: Array,
    anchors: tuple[int, ...] = (),
    folds: Array | None = None,
) -> tuple[Array, ScoredCharts]:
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
    anchored = cohort.total_of(anchors)[rows] > 0 if anchors else None
    return rows, ScoredCharts(labels, log_odds[kept], weights, *parts, anchored=anchored)


def measured(charts: ScoredCharts, target: ThresholdTarget) -> dict[str, Any]:
    """The figures that need the charts alone. With one class there are no curves."""
    if target.kind == "ppv" and target.fixed is None and charts.lacks_prevalence:
        raise InputError("the charts look picked by their outcome, so target_ppv needs prevalence")
    cases = charts.weights * charts.labels
    threshold, met = threshold_for(target, charts.log_odds, cases, charts.weights - cases)
    flagged = threshold.flags(charts.log_odds)
    point = rates(charts, flagged)
    if target.kind == "f1" and target.fixed is None:
        target = replace(target, value=point["f1"] or 0.0)
    return {
        "performance": performance(charts, threshold) if charts.has_both_classes else None,
        "threshold": _threshold_entry(threshold, target, met) | point,
        "estimates": estimates(charts, flagged),
        "f1_gain": None if charts.anchored is None else f1_gain(charts, flagged, charts.anchored),
    }


def unmeasured(cohort: CohortScores, target: ThresholdTarget) -> dict[str, Any]:
    """With no held-out labels, the model's own probabilities stand in for them."""
    target = with_best_expected_f1(target, cohort.log_odds, cohort.weights)
    cases, controls = (cohort.weights * expit(sign * cohort.log_odds) for sign in (1, -1))
    threshold, met = threshold_for(target, cohort.log_odds, cases, controls)
    return {
        "performance": None,
        "threshold": _threshold_entry(threshold, target, met) | dict.fromkeys(RATES),
        "estimates": None,
        "f1_gain": None,
        "rules": {},
        "subgroups": {},
    }


def target_for_charts(
    target: ThresholdTarget, method: str, charts: ScoredCharts, cohort: CohortScores
) -> ThresholdTarget:
    """The highest F1 is found from γ, unless γ is `paper`'s, which is often far from the risk."""
    if method == "paper" and charts.has_both_classes and not charts.lacks_prevalence:
        return target
    return with_best_expected_f1(target, cohort.log_odds, cohort.weights)


def by_patient(
    cohort: CohortArrays,
    rows: Array,
    charts: ScoredCharts,
    anchors: tuple[int, ...],
    threshold: Threshold,
) -> dict[str, Any]:
    """The figures that need more of each patient: the code rules, and the subgroups."""
    totals = cohort.total_of(anchors)[rows]
    return {
        "rules": {name: of_rule(charts, totals >= n) for name, n in _RULES.items() if anchors},
        "subgroups": {
            name: _subgroups(levels, cohort.groups, rows, charts, threshold)
            for name, levels in cohort.subgroups.items()
        },
    }


def of_rule(charts: ScoredCharts, flagged: Array) -> dict[str, Interval]:
    return {name: found for name, found in estimates(charts, flagged).items() if name in RATES}


def compared(charts: ScoredCharts, log_odds: Array) -> dict[str, Any]:
    """Another model's scores on the same charts, and this model's gain in AUC over it."""
    return scores(replace(charts, log_odds=log_odds)) | {"auc_gain": auc_gain(charts, log_odds)}


def _threshold_entry(threshold: Threshold, target: ThresholdTarget, met: bool) -> dict[str, Any]:
    return {
        **vars(threshold),
        "chosen_by": target.kind,
        "target": target.value,
        "target_met": met,
        "target_specificity": target.specificity,
    }


def _subgroups(
    levels: Array, groups: Array, rows: Array, charts: ScoredCharts, threshold: Threshold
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
                "estimates": estimates(part, threshold.flags(part.log_odds)),
            }
            if np.bincount(part.labels, minlength=2).min() >= SMALLEST_GROUP:
                entry["auc"] = scores(part)["auc"]
        found.append(entry)
    return found
