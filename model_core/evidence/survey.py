"""What a fitted model makes of a sample of its own cohort."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.counts import column_sds, transform
from model_core.evidence.folds import sample_rows
from model_core.model.fitted import Model
from model_core.records import SMALLEST_GROUP, Array, Cohort

_SURVEYED_ROWS = 2000
_MAP_BINS = 16


@dataclass(frozen=True)
class Survey:
    log_odds: Array
    embedding: Array
    code_weights: Array
    surprise_limit: float
    count_limit: float

    @property
    def gamma(self) -> Array:
        return np.asarray(expit(self.log_odds))


def survey(model: Model, cohort: Cohort, seed: int) -> Survey:
    rows = sample_rows(np.arange(len(cohort.labels)), _SURVEYED_ROWS, seed)
    counts, covariates = cohort.counts[rows], cohort.covariates[rows]
    solved, log_odds, surprise = model.assess(counts, covariates)
    shift = solved.means[1] - solved.means[0]
    embedding = solved.means[0] + expit(log_odds)[:, None] * shift
    # A count's slope in the log-odds is V_j · (ξ̂_1 - ξ̂_0) + β_j, by the envelope theorem.
    slopes = model.loadings.basis @ shift.mean(axis=0) + model.loadings.effects
    weights = slopes * column_sds(transform(model.count_transform, counts))
    if model.fallback is not None:
        log_odds = model.phenotype(counts, covariates, False, 1).log_odds
    surprise_limit = 1.1 * float(np.quantile(surprise, 0.995))
    # A power of ten, so that no patient's own count is stored.
    count_limit = float(10 ** np.ceil(np.log10(3 * cohort.counts.max())))
    return Survey(log_odds, embedding, weights, surprise_limit, count_limit)


def embedding_map(surveyed: Survey) -> dict[str, Any]:
    """Patients per cell over the embedding's two principal axes; `all[i][j]` is x = i, y = j."""
    centred = surveyed.embedding - surveyed.embedding.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2][:2]
    points = np.zeros((len(centred), 2))
    points[:, : len(axes)] = centred @ axes.T
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    points = np.clip((points - low) / np.maximum(high - low, 1e-12), 0, 1)

    def density(weights: Array | None) -> list[list[int]]:
        cells = np.histogramdd(points, _MAP_BINS, [(0, 1), (0, 1)], weights=weights)[0].round()
        return np.where(cells >= SMALLEST_GROUP, cells, 0).astype(int).tolist()

    return {"bins": _MAP_BINS, "all": density(None), "likely_cases": density(surveyed.gamma)}
