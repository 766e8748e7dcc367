"""The evidence for or against a fitted model, as JSON-ready values with no patient rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from model_core.classifier.fit_result import FitResult, OutOfFold
from model_core.classifier.prevalence import Prevalence
from model_core.datatypes import Array, CohortArrays
from model_core.inputs.checks import covered_codes
from model_core.inputs.options import FitOptions
from model_core.report import chart_metrics
from model_core.report.binned_scores import bin_charts, bin_patients
from model_core.report.cohort_summary import CohortSummary, embedding_map
from model_core.report.fit_warnings import warnings_for
from model_core.report.patient_list import CohortScores
from model_core.sampling.design import SamplingDesign
from model_core.scoring.threshold import threshold_of
from model_core.validation.folds import log_losses
from model_core.validation.metrics import auc
from model_core.validation.ridge_baseline import ridge_baseline

_TOP_CODES = 20
# With no anchors to lean on, the folds learn each other's luck, so their errors go together.
_WIDENING = 1.2


def build_report(
    fit: FitResult, surveyed: CohortSummary, cohort: CohortArrays, options: FitOptions
) -> dict[str, Any]:
    scores, binned = surveyed.scores, None
    by_steps: list[dict[str, Any]] = []
    if fit.out_of_fold is not None and fit.design is not None:
        evidence, by_steps, binned = _validated(
            fit, fit.out_of_fold, fit.design, cohort, scores, options
        )
    else:
        evidence = {**chart_metrics.unmeasured(scores, options.target), "comparison": {}}
    coverage = None
    if options.embeddings is not None:
        covered = covered_codes(options.embeddings)
        coverage = {"covered": int(covered.sum()), "codes": len(covered)}
    report = {
        "method": options.method,
        "cohort": {
            "rows": len(cohort.labels),
            "codes": len(cohort.code_names),
            "labelled": len(cohort.labelled) + len(cohort.known_cases),
            "positives": int((cohort.labels == 1).sum()) + len(cohort.known_cases),
            "rank": fit.model.loadings.rank,
        },
        **evidence,
        "patient_list": scores.describe_list(threshold_of(evidence)),
        "design": fit.design and fit.design.summary(),
        "level": describe_level(
            fit.level or Prevalence(scores.mean_gamma, "labels"), cohort, options.anchors
        ),
        "anchors": [
            {"anchor": cohort.code_names[j], "codes": list(codes)}
            for j, codes in zip(options.anchors, options.anchor_codes, strict=True)
        ],
        "em": {
            "steps": len(fit.trace.objective) - 1,
            "objective": fit.trace.objective,
            "stopped": fit.stopped,
            "cross_validation": by_steps,
        },
        "count_transform": fit.model.count_transform,
        "embedding_coverage": coverage,
        "top_codes": _top_codes(surveyed.code_weights, cohort.code_names, options.anchors),
        "embedding_map": embedding_map(surveyed),
        "binned": bin_patients(scores) | {"charts": binned},
    }
    report["warnings"] = warnings_for(report, fit, cohort, options)
    return report


def describe_level(
    level: Prevalence, cohort: CohortArrays, anchors: tuple[int, ...]
) -> dict[str, Any]:
    anchored = float((cohort.total_of(anchors) > 0).mean()) if anchors else None
    return {**vars(level), "share_with_anchor": anchored}


def _validated(
    fit: FitResult,
    held: OutOfFold,
    design: SamplingDesign,
    cohort: CohortArrays,
    scores: CohortScores,
    options: FitOptions,
) -> tuple[dict[str, Any], list[dict[str, Any]], list[Any]]:
    """The figures, those after each number of EM steps, and the charts in bins."""
    rows, charts = chart_metrics.scored_charts(
        cohort, design, held.rows, held.log_odds, options.anchors, held.folds
    )
    if fit.without_labels is None:
        charts = replace(charts, widening=_WIDENING)
    target = chart_metrics.target_for_charts(options.target, options.method, charts, scores)
    evidence, kept = chart_metrics.measured(charts, target), design.weights[held.rows] > 0
    threshold = threshold_of(evidence)
    evidence |= chart_metrics.by_patient(cohort, rows, charts, options.anchors, threshold)
    evidence["comparison"], by_steps = {}, []
    if charts.has_both_classes:
        others = {
            "supervised_start": held.by_steps[0],
            "ridge": ridge_baseline(cohort, held.rows, held.folds, options.seed),
            "without_labels": None if fit.without_labels is None else fit.without_labels[held.rows],
        }
        evidence["comparison"] = {
            name: chart_metrics.compared(charts, log_odds[kept])
            for name, log_odds in others.items()
            if log_odds is not None
        }
        by_steps = [
            {
                "steps": steps,
                "auc": auc(replace(charts, log_odds=log_odds[kept])),
                "log_loss": float(
                    np.average(log_losses(charts.labels, log_odds[kept]), weights=charts.weights)
                ),
            }
            for steps, log_odds in held.by_steps.items()
        ]
    return evidence, by_steps, bin_charts(charts, threshold)


def _top_codes(weights: Array, names: list[str], anchors: tuple[int, ...]) -> list[dict[str, Any]]:
    heaviest = np.argsort(-np.abs(weights), kind="stable")[:_TOP_CODES].tolist()
    return [
        {"code": names[j], "weight": float(weights[j]), "anchor": j in anchors}
        for j in heaviest
        if weights[j] or j in anchors
    ]
