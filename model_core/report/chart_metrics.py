"""Estimate a model's performance in a cohort from reviewed charts.

Training, evaluation and recalibration all use these functions.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit
from typing_extensions import TypedDict

from model_core.classifier.threshold_choice import threshold_for, with_best_expected_f1
from model_core.datatypes import MIN_GROUP_SIZE, Array, CohortArrays, InputError, count_patients
from model_core.inputs.options import ThresholdTarget
from model_core.report.patient_list import CohortScores
from model_core.report.schema import (
    ChosenThreshold,
    ComparedModel,
    RuleName,
    SubgroupMetrics,
    ThresholdReport,
)
from model_core.sampling.design import SamplingDesign
from model_core.scoring.threshold import Threshold
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.metrics import auc_gain, performance, score_metrics
from model_core.validation.rates import estimates, f1_gain, rate_estimates, rates
from model_core.validation.schema import RateEstimates, Rates

_MIN_SUBGROUP_CHARTS = 20
_RULE_MIN_COUNTS: dict[RuleName, int] = {"one_or_more": 1, "two_or_more": 2}


class RulesAndSubgroups(TypedDict):
    rules: dict[RuleName, RateEstimates]
    subgroups: dict[str, list[SubgroupMetrics]]


def scored_charts(
    cohort: CohortArrays,
    design: SamplingDesign,
    rows: Array,
    log_odds: Array,
    anchors: tuple[int, ...] = (),
    folds: Array | None = None,
) -> tuple[Array, ScoredCharts]:
    """Return those of the labelled `rows` that have a weight above zero, and their charts."""
    has_weight = design.weights[rows] > 0
    rows = rows[has_weight]
    labels, weights = cohort.labels[rows], design.weights[rows]
    # With very many labels, `rows` is a sample of each class, so the weights are scaled up.
    for label in np.unique(labels):
        n_in_class = np.count_nonzero(design.weights[cohort.labels == label])
        weights[labels == label] *= n_in_class / (labels == label).sum()
    return rows, ScoredCharts(
        labels,
        log_odds[has_weight],
        weights,
        strata=design.strata[rows],
        groups=cohort.groups[rows],
        folds=np.zeros(len(rows), dtype=int) if folds is None else folds[has_weight],
        prevalence=design.prevalence,
        lacks_prevalence=design.lacks_prevalence,
        anchored=cohort.total_count(anchors)[rows] > 0 if anchors else None,
    )


def report_from_charts(charts: ScoredCharts, target: ThresholdTarget) -> ThresholdReport:
    """Choose the threshold on the charts, and measure the performance on them."""
    if target.kind == "ppv" and target.fixed is None and charts.lacks_prevalence:
        raise InputError(
            "the charts appear to have been selected by outcome, so target_ppv needs prevalence"
        )
    cases = charts.weights * charts.labels
    threshold, met = threshold_for(target, charts.log_odds, cases, charts.weights - cases)
    flagged = threshold.flags(charts.log_odds)
    at_threshold = rates(charts, flagged)
    if target.kind == "f1" and target.fixed is None:
        target = replace(target, value=at_threshold["f1"] or 0.0)
    return ThresholdReport(
        performance=performance(charts, threshold) if charts.has_both_classes else None,
        threshold=_describe_threshold(threshold, target, met, at_threshold),
        estimates=estimates(charts, flagged),
        f1_gain=None if charts.anchored is None else f1_gain(charts, flagged, charts.anchored),
    )


def report_without_charts(cohort: CohortScores, target: ThresholdTarget) -> ThresholdReport:
    """Choose the threshold with no held-out labels, by treating γ as each patient's true risk."""
    target = with_best_expected_f1(target, cohort.log_odds, cohort.weights)
    cases, controls = (cohort.weights * expit(sign * cohort.log_odds) for sign in (1, -1))
    threshold, met = threshold_for(target, cohort.log_odds, cases, controls)
    unknown = Rates(sensitivity=None, specificity=None, ppv=None, npv=None, f1=None)
    return ThresholdReport(
        performance=None,
        threshold=_describe_threshold(threshold, target, met, unknown),
        estimates=None,
        f1_gain=None,
        rules={},
        subgroups={},
    )


def target_for_charts(
    target: ThresholdTarget, method: str, charts: ScoredCharts, cohort: CohortScores
) -> ThresholdTarget:
    """Set the threshold for an F1 target from the cohort's γ, where that is reliable.

    The `paper` method's γ is often poorly calibrated, so it uses the charts if they can give an F1.
    """
    if method == "paper" and charts.has_both_classes and not charts.lacks_prevalence:
        return target
    return with_best_expected_f1(target, cohort.log_odds, cohort.weights)


def rules_and_subgroups(
    cohort: CohortArrays,
    rows: Array,
    charts: ScoredCharts,
    anchors: tuple[int, ...],
    threshold: Threshold,
) -> RulesAndSubgroups:
    """Measure the code rules, and the model in each subgroup. `rows` are those of the charts."""
    rules = {}
    if anchors:
        totals = cohort.total_count(anchors)[rows]
        rules = {name: rate_estimates(charts, totals >= n) for name, n in _RULE_MIN_COUNTS.items()}
    subgroups = {
        name: _subgroup_metrics(levels, cohort.groups, rows, charts, threshold)
        for name, levels in cohort.subgroups.items()
    }
    return RulesAndSubgroups(rules=rules, subgroups=subgroups)


def compare_model(charts: ScoredCharts, other_log_odds: Array) -> ComparedModel:
    """Measure another model on the same charts, and this model's gain in AUC over it."""
    return {
        **score_metrics(replace(charts, log_odds=other_log_odds)),
        "auc_gain": auc_gain(charts, other_log_odds),
    }


def _describe_threshold(
    threshold: Threshold, target: ThresholdTarget, met: bool, at_threshold: Rates
) -> ChosenThreshold:
    return {
        "value": threshold.value,
        "log_odds": threshold.log_odds,
        "chosen_by": target.kind,
        "target": target.value,
        "target_met": met,
        "target_specificity": target.specificity,
        **at_threshold,
    }


def _subgroup_metrics(
    levels: Array, groups: Array, rows: Array, charts: ScoredCharts, threshold: Threshold
) -> list[SubgroupMetrics]:
    """Measure the model in each level of one subgroup variable.

    For privacy, a level with very few patients is left out. One with few charts has no metrics.
    """
    entries = []
    for level in np.unique(levels[levels != ""]):
        if count_patients(groups[levels == level]) < MIN_GROUP_SIZE:
            continue
        members = levels[rows] == level
        withheld = count_patients(charts.groups[members]) < _MIN_SUBGROUP_CHARTS
        entry = SubgroupMetrics(
            level=str(level), charts=None, auc=None, estimates=None, withheld=withheld
        )
        if not withheld:
            part = charts.subset(members)
            entry["charts"] = int(members.sum())
            entry["estimates"] = estimates(part, threshold.flags(part.log_odds))
            if np.bincount(part.labels, minlength=2).min() >= MIN_GROUP_SIZE:
                entry["auc"] = score_metrics(part)["auc"]
        entries.append(entry)
    return entries
