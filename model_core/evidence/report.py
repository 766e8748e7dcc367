"""The evidence for or against a fitted model, as JSON-ready values with no patient rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.checks import covered_codes
from model_core.counts import column_sds, transform
from model_core.evidence.baseline import ridge_baseline
from model_core.evidence.folds import log_losses, sample_rows
from model_core.evidence.metrics import operating_point, performance, scores, threshold_for
from model_core.evidence.outcome import Fit, OutOfFold
from model_core.evidence.warnings import warnings_for
from model_core.model.fitted import Model
from model_core.options import Options
from model_core.records import Array, Cohort

_SURVEYED_ROWS = 2000
_TOP_CODES = 20
_MAP_BINS = 16
_SMALLEST_CELL = 3  # patients; a smaller cell of the map could point to one of them


@dataclass(frozen=True)
class Survey:
    """What the fitted model makes of a sample of its own training rows."""

    gamma: Array
    embedding: Array
    code_weights: Array
    surprise_limit: float
    count_limit: float


def survey(model: Model, cohort: Cohort, seed: int) -> Survey:
    rows = sample_rows(np.arange(len(cohort.labels)), _SURVEYED_ROWS, seed)
    counts = cohort.counts[rows]
    solved, log_odds, surprise = model.assess(counts, cohort.covariates[rows])
    gamma, shift = expit(log_odds), solved.means[1] - solved.means[0]
    sds = column_sds(transform(model.count_transform, counts))
    # A count's slope in the log-odds is V_j · (ξ̂_1 - ξ̂_0), by the envelope theorem.
    weights = model.loadings.basis @ shift.mean(axis=0) * sds
    embedding = solved.means[0] + gamma[:, None] * shift
    surprise_limit = 1.1 * float(np.quantile(surprise, 0.995))
    # A power of ten, so that no patient's own count is stored.
    count_limit = float(10 ** np.ceil(np.log10(3 * cohort.counts.max())))
    return Survey(gamma, embedding, weights, surprise_limit, count_limit)


def build_report(
    method: str,
    fit: Fit,
    surveyed: Survey,
    cohort: Cohort,
    options: Options,
    code_names: list[str],
    covariate_names: list[str],
    specificity: float,
) -> dict[str, Any]:
    if fit.out_of_fold is None:
        evidence = _without_validation(surveyed, specificity)
    else:
        evidence = _validated(fit.out_of_fold, cohort, specificity, options.seed)
    coverage = None
    if options.embeddings is not None:
        covered = covered_codes(options.embeddings)
        coverage = {"covered": int(covered.sum()), "codes": len(covered)}
    heaviest = np.argsort(-np.abs(surveyed.code_weights), kind="stable")[:_TOP_CODES]
    report = {
        "method": method,
        "cohort": {
            "rows": len(cohort.labels),
            "codes": len(code_names),
            "labelled": len(cohort.labelled),
            "positives": int((cohort.labels == 1).sum()),
            "rank": fit.model.loadings.rank,
        },
        **evidence,
        "em": {
            "steps": len(fit.trace.objective) - 1,
            "objective": fit.trace.objective,
            "stopped": fit.stopped,
            "cross_validation": _by_steps(fit.out_of_fold, cohort),
        },
        "count_transform": fit.model.count_transform,
        "embedding_coverage": coverage,
        "top_codes": [
            {
                "code": code_names[j],
                "weight": float(surveyed.code_weights[j]),
                "anchor": j in options.anchors,
            }
            for j in heaviest.tolist()
        ],
        "embedding_map": _embedding_map(surveyed),
    }
    report["warnings"] = warnings_for(report, fit, cohort, options, code_names, covariate_names)
    return report


def _validated(held: OutOfFold, cohort: Cohort, specificity: float, seed: int) -> dict[str, Any]:
    labels, groups, gamma = cohort.labels[held.rows], cohort.groups[held.rows], expit(held.log_odds)
    threshold = threshold_for(specificity, gamma, 1 - labels)
    measured = performance(labels, gamma, threshold, groups, held.folds)
    point = measured.pop("at_threshold")
    ridge = ridge_baseline(cohort, held.rows, held.folds, seed)
    return {
        "performance": measured,
        "comparison": {
            "supervised_start": scores(labels, expit(held.by_steps[0]), groups, held.folds),
            "ridge": scores(labels, expit(ridge), groups, held.folds),
        },
        "threshold": _threshold_entry(point, specificity),
    }


def _without_validation(surveyed: Survey, specificity: float) -> dict[str, Any]:
    """With no held-out labels, the model's own probabilities stand in for them."""
    threshold = threshold_for(specificity, surveyed.gamma, 1 - surveyed.gamma)
    unmeasured = operating_point(np.empty(0), np.empty(0), threshold)
    return {
        "performance": None,
        "comparison": {},
        "threshold": _threshold_entry(unmeasured, specificity),
    }


def _threshold_entry(point: dict[str, Any], specificity: float) -> dict[str, Any]:
    return {"value": point.pop("threshold"), "target_specificity": specificity, **point}


def _by_steps(held: OutOfFold | None, cohort: Cohort) -> list[dict[str, float]]:
    if held is None:
        return []
    labels, groups = cohort.labels[held.rows], cohort.groups[held.rows]
    return [
        {
            "steps": steps,
            "auc": scores(labels, expit(log_odds), groups, held.folds)["auc"]["value"],
            "log_loss": float(log_losses(labels, log_odds).mean()),
        }
        for steps, log_odds in held.by_steps.items()
    ]


def _embedding_map(surveyed: Survey) -> dict[str, Any]:
    """Patients per cell over the embedding's two principal axes; `all[i][j]` is x = i, y = j."""
    centred = surveyed.embedding - surveyed.embedding.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2][:2]
    points = np.zeros((len(centred), 2))
    points[:, : len(axes)] = centred @ axes.T
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    points = np.clip((points - low) / np.maximum(high - low, 1e-12), 0, 1)

    def density(weights: Array | None) -> list[list[int]]:
        cells = np.histogramdd(points, _MAP_BINS, [(0, 1), (0, 1)], weights=weights)[0].round()
        return np.where(cells >= _SMALLEST_CELL, cells, 0).astype(int).tolist()

    return {"bins": _MAP_BINS, "all": density(None), "likely_cases": density(surveyed.gamma)}
