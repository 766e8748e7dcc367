"""Build the report on a newly trained model."""

from dataclasses import dataclass, field, replace

import numpy as np

from model_core.classifier.fit_result import FitResult, OutOfFold
from model_core.classifier.prevalence import Prevalence
from model_core.datatypes import Array, CohortArrays
from model_core.inputs.checks import covered_codes
from model_core.inputs.options import FitOptions
from model_core.report import chart_metrics, graded
from model_core.report.binned_scores import bin_charts, bin_scores
from model_core.report.cohort_summary import CohortSummary, embedding_map
from model_core.report.fit_warnings import training_warnings
from model_core.report.patient_list import CohortScores
from model_core.report.schema import (
    ChartBin,
    CodeWeight,
    ComparedModel,
    EmbeddingCoverage,
    EmStepMetrics,
    FitReport,
    GradedPerformance,
    PrevalenceSummary,
    ThresholdReport,
)
from model_core.sampling.design import SamplingDesign
from model_core.scoring.threshold import threshold_from_report
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.folds import log_losses
from model_core.validation.metrics import auc
from model_core.validation.ridge_baseline import ridge_baseline

_TOP_CODES = 20
# With no anchors the folds' errors are correlated, so the intervals are widened by this factor.
_WIDENING = 1.2


@dataclass(frozen=True)
class _ValidationResults:
    """The parts of a report that come from cross-validation. The defaults apply without it."""

    report: ThresholdReport
    chart_bins: list[ChartBin] | None = None
    comparison: dict[str, ComparedModel] = field(default_factory=dict)
    em_steps: list[EmStepMetrics] = field(default_factory=list)
    graded: GradedPerformance | None = None


def build_report(
    fit: FitResult, summary: CohortSummary, cohort: CohortArrays, options: FitOptions
) -> FitReport:
    scores = summary.scores
    if fit.out_of_fold is not None and fit.design is not None:
        results = _measure_out_of_fold(fit, fit.out_of_fold, fit.design, cohort, scores, options)
    else:
        results = _ValidationResults(chart_metrics.report_without_charts(scores, options.target))
    prevalence = fit.prevalence or Prevalence(scores.mean_gamma, "labels")
    report: FitReport = {
        "method": options.method,
        "cohort": {
            "rows": len(cohort.labels),
            "codes": len(cohort.code_names),
            "labelled": len(cohort.labelled) + len(cohort.known_cases),
            "positives": int((cohort.labels == 1).sum()) + len(cohort.known_cases),
            "rank": fit.model.loadings.rank,
        },
        **results.report,
        "comparison": results.comparison,
        "patient_list": scores.list_size(threshold_from_report(results.report)),
        "design": None if fit.design is None else fit.design.summary(),
        "level": describe_prevalence(prevalence, cohort, options.anchors),
        "anchors": [
            {"anchor": cohort.code_names[j], "codes": list(codes)}
            for j, codes in zip(options.anchors, options.anchor_codes, strict=True)
        ],
        "em": {
            "steps": len(fit.trace.objective) - 1,
            "objective": fit.trace.objective,
            "stopped": fit.stopped,
            "cross_validation": results.em_steps,
        },
        "count_transform": fit.model.count_transform,
        "embedding_coverage": _embedding_coverage(options.embeddings),
        "top_codes": _top_codes(summary.code_weights, cohort.code_names, options.anchors),
        "embedding_map": embedding_map(summary),
        "binned": bin_scores(scores, results.chart_bins),
        "warnings": [],
    }
    if fit.model.levels is not None:
        report["graded"] = results.graded or graded.describe_levels(fit.model.levels)
    report["warnings"] = training_warnings(report, fit, cohort, options)
    return report


def describe_prevalence(
    prevalence: Prevalence, cohort: CohortArrays, anchors: tuple[int, ...]
) -> PrevalenceSummary:
    return PrevalenceSummary(
        prevalence=prevalence.prevalence,
        source=prevalence.source,
        assumption=prevalence.assumption,
        share_with_anchor=float((cohort.total_count(anchors) > 0).mean()) if anchors else None,
    )


def _measure_out_of_fold(
    fit: FitResult,
    held_out: OutOfFold,
    design: SamplingDesign,
    cohort: CohortArrays,
    scores: CohortScores,
    options: FitOptions,
) -> _ValidationResults:
    rows, charts = chart_metrics.scored_charts(
        cohort, design, held_out.rows, held_out.log_odds, options.anchors, held_out.folds
    )
    if fit.without_labels is None:
        charts = replace(charts, widening=_WIDENING)
    target = chart_metrics.target_for_charts(options.target, options.method, charts, scores)
    report = chart_metrics.report_from_charts(charts, target)
    threshold = threshold_from_report(report)
    report = {
        **report,
        **chart_metrics.rules_and_subgroups(cohort, rows, charts, options.anchors, threshold),
    }
    chart_bins = bin_charts(charts, threshold)
    if not charts.has_both_classes:
        return _ValidationResults(report, chart_bins)
    other_models = {
        "supervised_start": held_out.by_steps[0],
        "ridge": ridge_baseline(cohort, held_out.rows, held_out.folds, options.seed),
        "without_labels": None if fit.without_labels is None else fit.without_labels[held_out.rows],
    }
    has_weight = design.weights[held_out.rows] > 0
    comparison = {
        name: chart_metrics.compare_model(charts, log_odds[has_weight])
        for name, log_odds in other_models.items()
        if log_odds is not None
    }
    em_steps = [
        _em_step_metrics(steps, replace(charts, log_odds=log_odds[has_weight]))
        for steps, log_odds in held_out.by_steps.items()
    ]
    by_cut = None
    if fit.model.levels is not None:
        levels = cohort.levels[rows]
        cut_points = graded.out_of_fold_cut_points(fit, charts, levels, options.n_levels)
        by_cut = graded.measure_levels(fit.model.levels, charts, levels, cut_points)
    return _ValidationResults(report, chart_bins, comparison, em_steps, by_cut)


def _em_step_metrics(steps: int, charts: ScoredCharts) -> EmStepMetrics:
    log_loss = np.average(log_losses(charts.labels, charts.log_odds), weights=charts.weights)
    return EmStepMetrics(steps=steps, auc=auc(charts), log_loss=float(log_loss))


def _embedding_coverage(embeddings: Array | None) -> EmbeddingCoverage | None:
    if embeddings is None:
        return None
    covered = covered_codes(embeddings)
    return EmbeddingCoverage(covered=int(covered.sum()), codes=len(covered))


def _top_codes(weights: Array, names: list[str], anchors: tuple[int, ...]) -> list[CodeWeight]:
    largest = np.argsort(-np.abs(weights), kind="stable")[:_TOP_CODES].tolist()
    return [
        CodeWeight(code=names[j], weight=float(weights[j]), anchor=j in anchors)
        for j in largest
        if weights[j] or j in anchors
    ]
