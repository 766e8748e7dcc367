"""Recalibrate a model to new charts, another prevalence or another threshold.

Only the intercept of b, the threshold and any cut points change, so the ranking of patients stays
the same.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import logit

from model_core.classifier.cut_points import fit_cut_points
from model_core.classifier.prevalence import Prevalence, shift_to_prevalence
from model_core.counts import sum_into
from model_core.datatypes import CohortArrays, InputError
from model_core.diagnostics import Diagnostic, ModelWarning, most_severe_first
from model_core.inputs.options import ThresholdTarget
from model_core.report import binned_scores, chart_metrics, graded
from model_core.report.chart_warnings import label_count_warnings
from model_core.report.evaluation import ReviewedCohort
from model_core.report.patient_list import CohortScores
from model_core.report.performance_warnings import performance_warnings
from model_core.report.schema import BinnedScores, FitReport
from model_core.report.training_report import describe_prevalence
from model_core.sampling.schema import DesignSummary
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.levels import Levels
from model_core.scoring.threshold import Threshold, threshold_from_report
from model_core.validation.folds import sample_rows
from model_core.validation.rates import rate_estimates
from model_core.validation.schema import Performance

# Enough rows for an accurate mean γ, even for a rare phenotype.
_SAMPLED_ROWS = 20_000


def sampled_scores(
    model: FittedModel, cohort: CohortArrays, seed: int, threads: int | None
) -> CohortScores:
    """Score a large random sample of the cohort."""
    rows = sample_rows(np.arange(len(cohort.labels)), _SAMPLED_ROWS, seed)
    counts = cohort.counts[rows]
    log_odds = model.phenotype(counts, cohort.covariates[rows], False, threads).log_odds
    anchored = sum_into(counts, model.sums)[:, list(model.anchors)].sum(axis=1) > 0
    weights = np.full(len(rows), len(cohort.labels) / len(rows))
    return CohortScores(log_odds, weights, anchored if model.anchors else None)


def recalibrate(
    model: FittedModel,
    parent: FitReport,
    cohort: CohortArrays | None,
    prevalence: float | None,
    target: ThresholdTarget | None,
    threads: int | None,
) -> tuple[FittedModel, FitReport]:
    """Return the recalibrated model and its report. Extra keys of the `parent` report are kept."""
    scores = None if cohort is None else sampled_scores(model, cohort, 0, threads)
    if cohort is not None and scores is not None and len(cohort.labelled):
        review = ReviewedCohort.of(model, cohort, prevalence, threads)
        return _with_new_charts(model, parent, review, scores, target or threshold_target(parent))
    if prevalence is None and target is None:
        raise InputError("recalibration needs reviewed charts, a prevalence or a threshold")
    return _without_charts(model, _upgrade_format_1(parent), prevalence, scores, target)


def threshold_target(report: FitReport) -> ThresholdTarget:
    """Return the target for which the report's threshold was chosen."""
    threshold = report["threshold"]
    specificity = threshold["target_specificity"]
    kind, value = threshold.get("chosen_by", "specificity"), threshold.get("target", specificity)
    fixed = threshold_from_report(report) if kind == "value" else None
    return ThresholdTarget(kind, value, specificity, fixed)


def _with_new_charts(
    model: FittedModel,
    parent: FitReport,
    review: ReviewedCohort,
    scores: CohortScores,
    target: ThresholdTarget,
) -> tuple[FittedModel, FitReport]:
    """Set the mean γ to the charts' weighted proportion of cases, and measure the model on them.

    `scores` are those of the whole cohort that the charts came with.
    """
    cohort, design = review.cohort, review.design
    if design.lacks_prevalence:
        raise InputError(
            "the charts appear to have been selected by outcome, so they cannot calibrate γ: "
            "give prevalence"
        )
    rows, charts = review.charts()
    case_share = float(np.average(charts.labels, weights=charts.weights))
    has_other_rows = len(rows) < len(cohort.labels)
    if design.prevalence is not None and has_other_rows:
        shift = shift_to_prevalence(design.prevalence, scores.log_odds)
    else:
        shift = shift_to_prevalence(case_share, review.log_odds[rows], charts.weights)
    charts, scores = review.charts(shift)[1], scores.shifted(shift)
    if not has_other_rows:  # only the charts' weights describe the cohort
        scores = CohortScores(charts.log_odds, charts.weights, charts.anchored)
    target = chart_metrics.target_for_charts(target, parent["method"], charts, scores)
    measured = chart_metrics.report_from_charts(charts, target)
    threshold = threshold_from_report(measured)
    prevalence = Prevalence(
        scores.mean_gamma if design.conditions else case_share,
        "labels" if design.prevalence is None else "given",
    )
    report: FitReport = {
        **parent,
        **measured,
        "comparison": {},
        **chart_metrics.rules_and_subgroups(cohort, rows, charts, model.anchors, threshold),
        "patient_list": scores.list_size(threshold),
        "design": design.summary(),
        "level": describe_prevalence(prevalence, cohort, model.anchors),
        "binned": binned_scores.bin_scores(scores, binned_scores.bin_charts(charts, threshold)),
        "recalibration": {"by": "charts", "shift": float(shift)},
    }
    if design.prevalence is not None and not has_other_rows:
        report["binned"]["cohort"] = None  # charts selected by outcome are not a drift baseline
    if design.kind != "drawn" and not has_other_rows:  # the size of their cohort is unknown
        report["patient_list"] = report["binned"]["patients"] = None
    if model.levels is not None:
        names, levels = model.levels.names, cohort.levels[rows]
        refitted = Levels(
            names, fit_cut_points(levels, charts.log_odds, charts.weights, len(names))
        )
        report["graded"] = graded.measure_levels(refitted, charts, levels)
        model = replace(model, levels=refitted)
    report["warnings"] = _replace_warnings(
        parent["warnings"],
        ModelWarning.codes_about("charts", "performance"),
        [
            *review.selection_warnings(parent),
            *performance_warnings(report),
            *label_count_warnings(cohort),
            *graded.level_warnings(cohort, model.levels.names if model.levels else ()),
        ],
    )
    return replace(model, reviewed=design.conditions).shifted(shift), report


def _without_charts(
    model: FittedModel,
    parent: FitReport,
    prevalence: float | None,
    new_scores: CohortScores | None,
    target: ThresholdTarget | None,
) -> tuple[FittedModel, FitReport]:
    """Change the prevalence or the threshold. `new_scores` are those of a new cohort, if given."""
    shift, scores = _shift_and_scores(parent, prevalence, new_scores)
    report = parent.copy()
    if prevalence is not None:
        report["level"] = {
            **parent["level"],
            "prevalence": prevalence,
            "source": "given",
            "assumption": None,
        }
    report = _measure_again(report, scores, shift, target or _same_list_target(parent, shift))
    report["binned"] = _update_bins(parent["binned"], shift, scores, new_scores is not None)
    if shift and model.levels is not None:  # the bins do not record levels
        report["graded"] = graded.describe_levels(model.levels)
    report["patient_list"] = None
    if scores is not None and report["binned"]["patients"]:
        size = scores.list_size(threshold_from_report(report))
        is_same_list = target is None and new_scores is None
        if is_same_list and parent["patient_list"]:  # its counts are more exact than the bins'
            size = {**parent["patient_list"], "expected_ppv": size["expected_ppv"]}
        report["patient_list"] = size
    report["warnings"] = _replace_warnings(
        parent["warnings"], ModelWarning.codes_about("performance"), performance_warnings(report)
    )
    return model.shifted(shift), {
        **report,
        "recalibration": {
            "by": "threshold" if prevalence is None else "prevalence",
            "shift": float(shift),
        },
    }


def _shift_and_scores(
    parent: FitReport, prevalence: float | None, new_scores: CohortScores | None
) -> tuple[float, CohortScores | None]:
    """Return the shift in log-odds, and the cohort's shifted scores if they are known."""
    scores = new_scores or binned_scores.unbinned_patients(parent["binned"])
    if prevalence is None:
        return 0.0, scores
    # If representative charts calibrated the parent, another prevalence means another population,
    # which the parent's scores do not describe.
    calibration, design = parent["level"], parent["design"]
    is_representative = design is not None and design["kind"] in ("complete", "random", "drawn")
    is_calibrated = calibration["source"] == "labels" and is_representative
    if scores is None or (new_scores is None and is_calibrated):
        return float(logit(prevalence) - logit(calibration["prevalence"])), None
    shift = shift_to_prevalence(prevalence, scores.log_odds, scores.weights)
    return shift, scores.shifted(shift)


def _same_list_target(parent: FitReport, shift: float) -> ThresholdTarget:
    """Return the threshold that flags the same patients after the shift."""
    threshold = Threshold.of_log_odds(threshold_from_report(parent).log_odds + shift)
    return ThresholdTarget(
        "value", threshold.value, parent["threshold"]["target_specificity"], threshold
    )


def _measure_again(
    report: FitReport, scores: CohortScores | None, shift: float, target: ThresholdTarget
) -> FitReport:
    """Choose the threshold and update the metrics, using the binned charts if there are any."""
    if report["binned"]["charts"] and report["design"] is not None:
        return _measure_on_bins(report, report["design"], shift, target)
    if scores is None and target.kind != "value":
        raise InputError(
            "this model has no stored scores from which to choose a threshold: give charts, or "
            "threshold"
        )
    # A threshold that is given as a value does not depend on the scores.
    scores = scores or CohortScores(np.zeros(1), np.ones(1))
    return {**report, **chart_metrics.report_without_charts(scores, target)}


def _measure_on_bins(
    parent: FitReport, design: DesignSummary, shift: float, target: ThresholdTarget
) -> FitReport:
    calibration = parent["level"]
    is_known = calibration["source"] == "given" and not design["not_covered"]
    charts = replace(
        binned_scores.unbinned_charts(parent["binned"]["charts"] or [], shift),
        prevalence=calibration["prevalence"] if is_known else None,
        lacks_prevalence=design["kind"] == "by_outcome" and not is_known,
    )
    # The bins do not record subgroups.
    report: FitReport = {
        **parent,
        **chart_metrics.report_from_charts(charts, target),
        "subgroups": {},
    }
    if report["performance"] and parent["performance"]:
        report["performance"] = _merge_performance(
            parent["performance"], report["performance"], shift
        )
    if shift:
        # The bins do not record other models' scores, or how many anchor codes a chart has.
        report["comparison"], report["rules"] = {}, {}
        if charts.anchored is not None:
            report["rules"]["one_or_more"] = rate_estimates(charts, charts.anchored)
    elif report["estimates"] and parent["estimates"]:
        report["estimates"]["prevalence"] = parent["estimates"]["prevalence"]
    return report


def _merge_performance(exact: Performance, from_bins: Performance, shift: float) -> Performance:
    """Keep each of the parent's exact metrics that the recalibration does not change."""
    if not shift:
        return {**exact, "thresholds": from_bins["thresholds"]}
    # A shift does not change the ranking of the patients.
    return {
        **from_bins,
        "rows": exact["rows"],
        "positives": exact["positives"],
        "auc": exact["auc"],
        "beats_chance": exact.get("beats_chance", from_bins["beats_chance"]),
        "roc": exact["roc"],
    }


def _update_bins(
    parent: BinnedScores, shift: float, scores: CohortScores | None, is_new_cohort: bool
) -> BinnedScores:
    shifted = binned_scores.shift_binned_scores(parent, shift)
    if scores is None:
        return BinnedScores(cohort=None, patients=None, charts=shifted["charts"])
    if is_new_cohort:
        return binned_scores.bin_scores(scores, shifted["charts"])
    return shifted


def _upgrade_format_1(report: FitReport) -> FitReport:
    """Add the parts that a report of model format 1 lacks. It treated its charts as random."""
    if "binned" in report:
        return report
    cohort, performance = report["cohort"], report["performance"]
    design = DesignSummary(
        kind="random",
        description="The charts were assumed to be a random sample of the cohort.",
        not_covered=[],
    )
    return {
        **report,
        "level": {
            "prevalence": (cohort["positives"] or 0.5) / (cohort["labelled"] or 1),
            "source": "labels",
            "assumption": None,
            "share_with_anchor": None,
        },
        "design": design if cohort["labelled"] else None,
        "estimates": None,
        "rules": {},
        "binned": {
            "cohort": None,
            "charts": binned_scores.bins_from_threshold_table(performance) if performance else None,
        },
    }


def _replace_warnings(
    previous: list[Diagnostic], outdated_codes: frozenset[str], new: Iterable[Diagnostic]
) -> list[Diagnostic]:
    """Replace the outdated warnings. Those that a caller added about its data stay at the end."""
    current = [warning for warning in previous if warning["code"] not in outdated_codes]
    about_model = [warning for warning in current if warning["code"] in ModelWarning.__members__]
    about_data = [warning for warning in current if warning not in about_model]
    return [*most_severe_first([*about_model, *new]), *about_data]
