"""The ridge logistic regression that a model is compared with, on the same folds."""

import warnings

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from model_core.counts import map_entries
from model_core.datatypes import Array, CohortArrays, Counts
from model_core.scoring.covariate_scale import CovariateScale
from model_core.validation.folds import log_losses, make_folds

_DENSE_ENTRIES = 200_000


def ridge_baseline(cohort: CohortArrays, rows: Array, folds: Array, seed: int) -> Array | None:
    """Out-of-fold log-odds of a ridge logistic model on log1p counts, tuned inside each fold.

    None if some fold leaves it one class only.
    """
    labels, groups = cohort.labels[rows], cohort.groups[rows]
    if any(len(np.unique(folds[labels == y])) < 2 for y in (0, 1)):
        return None
    covariates = CovariateScale.of(cohort.covariates, True).design(cohort.covariates[rows])[:, 1:]
    counts = map_entries(np.log1p, sparse.csr_array(cohort.counts[rows]))
    seen_codes = counts[:, np.unique(counts.indices)]
    features = sparse.hstack([seen_codes, sparse.csr_array(covariates)], format="csr")
    if not features.shape[1]:
        return None
    if features.shape[0] * features.shape[1] < _DENSE_ENTRIES:  # checking a sparse one costs more
        features = features.toarray()
    log_odds = np.empty(len(rows))
    for fold in range(folds.max() + 1):
        seen = folds != fold
        strength = _tune_ridge(features[seen], labels[seen], groups[seen], seed)
        log_odds[~seen] = _ridge_path(features, labels, seen, [strength])[0]
    return log_odds


def _tune_ridge(features: Counts, labels: Array, groups: Array, seed: int) -> float:
    folds = make_folds(labels, groups, seed, limit=3)
    if folds is None:
        return 0.1
    strengths = [0.003, 0.02, 0.1, 0.5, 3.0]
    losses = np.zeros(len(strengths))
    for fold in range(folds.max() + 1):
        log_odds = _ridge_path(features, labels, folds != fold, strengths)
        losses += log_losses(labels[folds == fold], log_odds).sum(axis=1)
    return strengths[losses.argmin()]


def _ridge_path(features: Counts, labels: Array, seen: Array, strengths: list[float]) -> Array:
    model = LogisticRegression(warm_start=True, tol=1e-3)
    training, held_out, log_odds = features[seen], features[~seen], []
    with (
        warnings.catch_warnings(),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        warnings.simplefilter("ignore", ConvergenceWarning)
        for strength in strengths:
            model.C = strength
            model.fit(training, labels[seen])
            log_odds.append(held_out @ model.coef_[0] + model.intercept_[0])
    return np.array(log_odds)
