"""Score a sample of the training cohort, to summarise the fitted model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from model_core.counts import column_sds, transform
from model_core.datatypes import MIN_GROUP_SIZE, Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.report.patient_list import CohortScores
from model_core.report.schema import EmbeddingMap
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.variational_approximation import SCORING_TOLERANCE
from model_core.validation.folds import sample_rows

_SAMPLED_ROWS = 2000
# Up to this many more rows with an anchor code are scored, and as many likely cases without one.
_ENRICHED_ROWS = 1000
_MAP_BINS = 16
# Rough log-odds replace exact ones if they are this close in every row of the random sample.
_MAX_ROUGH_ERROR = 0.01
_LOOSE_TOLERANCE = 0.1  # in the log rates, which leaves less than 0.01 in the log-odds


@dataclass(frozen=True)
class CohortSummary:
    log_odds: Array  # of a simple random sample
    embedding: Array  # of the same sample
    code_weights: Array  # the change in log-odds for one standard deviation of each code
    surprise_limit: float  # a patient above either limit is reported as unusual
    count_limit: float
    scores: CohortScores  # of the sample, enriched with likely cases

    @property
    def gamma(self) -> Array:
        return np.asarray(expit(self.log_odds))


def summarise_cohort(
    model: FittedModel, cohort: CohortArrays, rough_log_odds: Array | None, options: FitOptions
) -> CohortSummary:
    """Score a sample of the cohort. Rows with high `rough_log_odds` are oversampled."""
    rows = sample_rows(np.arange(len(cohort.labels)), _SAMPLED_ROWS, options.seed)
    counts, covariates = cohort.counts[rows], cohort.covariates[rows]
    tolerance = _LOOSE_TOLERANCE if _may_approximate(cohort, options) else SCORING_TOLERANCE
    solved, log_odds, surprise = model.assess(counts, covariates, tolerance)
    shift = solved.means[1] - solved.means[0]
    embedding = solved.means[0] + expit(log_odds)[:, None] * shift
    # A count's slope in the log-odds is V_j · (ξ̂_1 - ξ̂_0) + β_j, by the envelope theorem.
    slopes = model.loadings.basis @ shift.mean(axis=0) + model.loadings.effects
    values = transform(model.count_transform, counts)
    if model.anchor_terms is not None:
        slopes += model.anchor_terms.mean_slopes(values)
    weights = slopes * column_sds(values)
    if model.fallback is not None:
        log_odds = model.phenotype(counts, covariates, False, 1).log_odds
    surprise_limit = 1.1 * float(np.quantile(surprise, 0.995))
    # Rounded up to a power of ten, so that no patient's own count is stored.
    count_limit = float(10 ** np.ceil(np.log10(3 * cohort.counts.max())))
    scores = _enriched_scores(model, cohort, rows, log_odds, rough_log_odds, options)
    return CohortSummary(log_odds, embedding, weights, surprise_limit, count_limit, scores)


def _may_approximate(cohort: CohortArrays, options: FitOptions) -> bool:
    """Whether small errors in the scores are harmless, and worth the time that they save.

    With labels, this is a small part of the fit. Cut points are fitted to these scores. A threshold
    for a target rate lies next to one, and must stay on the right side of every patient who ties.
    """
    is_simple = options.method == "guarded" and not (len(cohort.labelled) or options.levels)
    return is_simple and options.target.kind in ("f1", "value")


def _enriched_scores(
    model: FittedModel,
    cohort: CohortArrays,
    rows: Array,
    log_odds: Array,
    rough_log_odds: Array | None,
    options: FitOptions,
) -> CohortScores:
    """Add likely cases to the scored `rows`, because a random sample may have very few."""
    anchored = cohort.total_count(model.anchors) > 0
    strata = anchored.astype(int)
    if rough_log_odds is not None:
        others = np.flatnonzero(~anchored)
        strata[others[np.argsort(-rough_log_odds[others], kind="stable")[:_ENRICHED_ROWS]]] = 2
    is_unscored = np.isin(np.arange(len(strata)), rows, invert=True)
    unscored = (np.flatnonzero(is_unscored & (strata == stratum)) for stratum in (1, 2))
    extra = np.concatenate([sample_rows(part, _ENRICHED_ROWS, options.seed) for part in unscored])
    if len(extra):
        if (
            rough_log_odds is not None
            and _may_approximate(cohort, options)
            and np.ptp(errors := log_odds - rough_log_odds[rows]) < _MAX_ROUGH_ERROR
        ):
            added = rough_log_odds[extra] + errors.mean()
        else:
            inputs = cohort.counts[extra], cohort.covariates[extra]
            added = model.phenotype(*inputs, False, options.threads).log_odds
        rows, log_odds = np.r_[rows, extra], np.r_[log_odds, added]
    weights = np.bincount(strata)[strata[rows]] / np.bincount(strata[rows])[strata[rows]]
    return CohortScores(log_odds, weights, anchored[rows] if model.anchors else None)


def embedding_map(summary: CohortSummary) -> EmbeddingMap:
    """Count the patients in a grid over the embedding's first two principal components."""
    centred = summary.embedding - summary.embedding.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2][:2]
    points = np.zeros((len(centred), 2))
    points[:, : len(axes)] = centred @ axes.T
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    points = np.clip((points - low) / np.maximum(high - low, 1e-12), 0, 1)

    def density(weights: Array | None) -> list[list[int]]:
        cells = np.histogramdd(points, _MAP_BINS, [(0, 1), (0, 1)], weights=weights)[0].round()
        return np.where(cells >= MIN_GROUP_SIZE, cells, 0).astype(int).tolist()

    return EmbeddingMap(bins=_MAP_BINS, all=density(None), likely_cases=density(summary.gamma))
