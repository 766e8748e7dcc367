"""A model at another level or threshold. Only b's intercept moves, so patients keep their order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logit

from model_core.classifier.prevalence import Prevalence, shift_to_prevalence
from model_core.counts import sum_into
from model_core.datatypes import CohortArrays, InputError
from model_core.inputs.options import ThresholdTarget
from model_core.report import binned_scores, chart_metrics, fit_warnings
from model_core.report.evaluation import ReviewedCohort
from model_core.report.list_warnings import LIST_WARNINGS, about_list
from model_core.report.patient_list import CohortScores
from model_core.report.training_report import describe_level
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.threshold import Threshold, threshold_of
from model_core.validation.folds import sample_rows

Report = dict[str, Any]
_LEVELLED_ROWS = 20_000


def sampled_scores(
    model: FittedModel, cohort: CohortArrays, seed: int, threads: int | None
) -> CohortScores:
    """Of enough random rows that their mean γ is the cohort's, even for a rare phenotype."""
    rows = sample_rows(np.arange(len(cohort.labels)), _LEVELLED_ROWS, seed)
    counts = cohort.counts[rows]
    log_odds = model.phenotype(counts, cohort.covariates[rows], False, threads).log_odds
    anchored = sum_into(counts, model.sums)[:, list(model.anchors)].sum(axis=1) > 0
    weights = np.full(len(rows), len(cohort.labels) / len(rows))
    return CohortScores(log_odds, weights, anchored if model.anchors else None)


def recalibrate(
    model: FittedModel,
    parent: Report,
    cohort: CohortArrays | None,
    prevalence: float | None,
    target: ThresholdTarget | None,
    threads: int | None,
) -> tuple[FittedModel, Report]:
    everyone = None if cohort is None else sampled_scores(model, cohort, 0, threads)
    if cohort is not None and everyone is not None and len(cohort.labelled):
        review = ReviewedCohort.of(model, cohort, prevalence, threads)
        return _on_new_charts(model, parent, review, everyone, target or target_of(parent))
    if prevalence is None and target is None:
        raise InputError("recalibration needs reviewed charts, a prevalence or a threshold")
    return _without_charts(model, _with_bins(parent), prevalence, everyone, target)


def _on_new_charts(
    model: FittedModel,
    parent: Report,
    review: ReviewedCohort,
    everyone: CohortScores,
    target: ThresholdTarget,
) -> tuple[FittedModel, Report]:
    """Mean γ becomes the charts' share of cases. `everyone` is the file that they came in."""
    cohort, design = review.cohort, review.design
    if design.lacks_prevalence:
        raise InputError(
            "the charts look picked by their outcome, so they set no level: give prevalence"
        )
    rows, charts = review.charts()
    share = float(np.average(charts.labels, weights=charts.weights))
    shift = shift_to_prevalence(share, review.log_odds[rows], charts.weights)
    is_whole = len(rows) < len(cohort.labels)
    if design.prevalence is not None and is_whole:
        shift = shift_to_prevalence(design.prevalence, everyone.log_odds)
    charts, everyone = review.charts(shift)[1], everyone.shifted(shift)
    if not is_whole:  # the file holds the charts alone, so their weights describe the cohort
        everyone = CohortScores(charts.log_odds, charts.weights, charts.anchored)
    target = chart_metrics.target_for_charts(target, parent["method"], charts, everyone)
    report = {**parent, **chart_metrics.measured(charts, target), "comparison": {}}
    threshold = threshold_of(report)
    report |= chart_metrics.by_patient(cohort, rows, charts, model.anchors, threshold)
    mean = everyone.mean_gamma if design.conditions else share
    level = Prevalence(mean, "labels" if design.prevalence is None else "given")
    report |= {
        "patient_list": everyone.describe_list(threshold),
        "design": design.summary(),
        "level": describe_level(level, cohort, model.anchors),
        "binned": binned_scores.bin_patients(everyone)
        | {"charts": binned_scores.bin_charts(charts, threshold)},
    }
    if design.prevalence is not None and not is_whole:
        report["binned"]["cohort"] = None  # charts picked by outcome cannot show drift
    if design.kind != "drawn" and not is_whole:  # nothing says how large their cohort is
        report["patient_list"] = report["binned"]["patients"] = None
    findings = [
        *review.findings(parent.get("level", {}).get("share_with_anchor")),
        *about_list(report),
        *fit_warnings.about_performance(report),
        *fit_warnings.about_threshold(report),
        *fit_warnings.about_labels(cohort),
    ]
    report = _concluded(report, "charts", shift, fit_warnings.ABOUT_CHARTS, findings)
    return replace(model, reviewed=design.conditions).shifted(shift), report


def _without_charts(
    model: FittedModel,
    parent: Report,
    prevalence: float | None,
    everyone: CohortScores | None,
    target: ThresholdTarget | None,
) -> tuple[FittedModel, Report]:
    """The figures come from the parent's binned charts. `everyone` is a new cohort, if given."""
    bins = parent["binned"]["charts"]
    scores = everyone or binned_scores.unbinned_patients(parent["binned"])
    shift, level = 0.0, parent["level"]
    if prevalence is not None:
        # Where the labels had the level right, another prevalence means another population.
        kind = (parent["design"] or {}).get("kind")
        trusted = level["source"] == "labels" and kind in ("complete", "random", "drawn")
        if scores is None or (everyone is None and trusted):
            shift, scores = float(logit(prevalence) - logit(level["prevalence"])), None
        else:
            shift = shift_to_prevalence(prevalence, scores.log_odds, scores.weights)
            scores = scores.shifted(shift)
        level = level | vars(Prevalence(prevalence, "given"))
    keeps_list = target is None
    target = target or _same_patients(parent, shift)
    if bins:
        found = _from_bins(parent, bins, shift, level, target)
    elif scores or target.kind == "value":
        found = chart_metrics.unmeasured(scores or CohortScores(np.zeros(1), np.ones(1)), target)
    else:
        raise InputError(
            "this model has no figures to choose a threshold by: give charts, or threshold"
        )
    report = {**parent, **found, "level": level, "patient_list": None}
    report["binned"] = {"cohort": None, "patients": None}
    if scores is not None and everyone is not None:
        report["binned"] = binned_scores.bin_patients(scores)
    elif scores is not None:
        report["binned"] = binned_scores.shifted_patients(parent["binned"], shift)
    report["binned"]["charts"] = bins and binned_scores.shifted_bins(bins, shift)
    if scores is not None and report["binned"]["patients"]:
        report["patient_list"] = scores.describe_list(threshold_of(report))
        if keeps_list and everyone is None:  # the parent's counts are better than the bins'
            expected = {"expected_ppv": report["patient_list"]["expected_ppv"]}
            report["patient_list"] = parent["patient_list"] | expected
    renewed = {"not_validated", "target_not_met", "poorly_calibrated"}
    renewed |= {"no_better_than_chance", "missed_cases_unknown", *LIST_WARNINGS}
    findings = [
        *fit_warnings.about_validation(report),
        *about_list(report),
        *fit_warnings.about_performance(report),
        *fit_warnings.about_threshold(report),
    ]
    basis = "threshold" if prevalence is None else "prevalence"
    return model.shifted(shift), _concluded(report, basis, shift, renewed, findings)


def _from_bins(
    parent: Report,
    bins: list[binned_scores.Bin],
    shift: float,
    level: Mapping[str, Any],
    target: ThresholdTarget,
) -> Report:
    covers_all = not parent["design"]["not_covered"]
    known = level["prevalence"] if level["source"] == "given" and covers_all else None
    lacking = parent["design"]["kind"] == "by_outcome" and known is None
    charts = replace(
        binned_scores.unbinned(bins, shift), prevalence=known, lacks_prevalence=lacking
    )
    found = chart_metrics.measured(charts, target)
    if found["performance"] and not shift:
        found["performance"] = parent["performance"] | {
            "thresholds": found["performance"]["thresholds"]
        }
    elif found["performance"]:  # the order of the patients is as it was
        kept = "rows", "positives", "auc", "beats_chance", "roc"
        found["performance"] |= {k: v for k, v in parent["performance"].items() if k in kept}
    if not shift and parent["estimates"]:
        found["estimates"]["prevalence"] = parent["estimates"]["prevalence"]
    # The bins give no subgroups, and at another level no other models and only the first rule.
    found["subgroups"] = {}
    if shift:
        found |= {"rules": {}, "comparison": {}}
    if shift and charts.anchored is not None:
        found["rules"] = {"one_or_more": chart_metrics.of_rule(charts, charts.anchored)}
    return found


def target_of(report: Report) -> ThresholdTarget:
    """What the report's threshold was chosen for."""
    chosen = report["threshold"]
    specificity = chosen["target_specificity"]
    kind, value = chosen.get("chosen_by", "specificity"), chosen.get("target", specificity)
    return ThresholdTarget(
        kind, value, specificity, threshold_of(report) if kind == "value" else None
    )


def _same_patients(parent: Report, shift: float) -> ThresholdTarget:
    """The threshold that flags the same patients after the shift."""
    threshold = Threshold.of_log_odds(threshold_of(parent).log_odds + shift)
    return ThresholdTarget(
        "value", threshold.value, parent["threshold"]["target_specificity"], threshold
    )


def _with_bins(report: Report) -> Report:
    """A report of format 1 as later ones are. It took its charts for a random sample."""
    if "binned" in report:
        return report
    cohort, performance = report["cohort"], report["performance"]
    share = (cohort["positives"] or 0.5) / (cohort["labelled"] or 1)
    description = "The charts were taken to be a random sample of the cohort."
    design = {"kind": "random", "description": description, "not_covered": []}
    return report | {
        "level": vars(Prevalence(share, "labels")) | {"share_with_anchor": None},
        "design": design if cohort["labelled"] else None,
        "estimates": None,
        "rules": {},
        "binned": {
            "cohort": None,
            "charts": performance and binned_scores.bins_of_table(performance),
        },
    }


def _concluded(
    report: Report,
    basis: str,
    shift: float,
    renewed: frozenset[str] | set[str],
    findings: list[fit_warnings.Finding],
) -> Report:
    kept = [warning for warning in report["warnings"] if warning["code"] not in renewed]
    leaks = [warning for warning in kept if warning["code"] == "label_leak"]
    rest = [warning for warning in kept if warning not in leaks]
    return report | {
        "recalibration": {"by": basis, "shift": float(shift)},
        "warnings": [*leaks, *fit_warnings.as_warnings(findings), *rest],
    }
