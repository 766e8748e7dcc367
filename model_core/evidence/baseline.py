"""The ridge logistic regression that a model is compared with, on the same folds."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from model_core.counts import map_entries
from model_core.evidence.folds import log_losses, make_folds
from model_core.model.fitted import CovariateScale
from model_core.records import Array, Cohort


def ridge_baseline(cohort: Cohort, rows: Array, folds: Array, seed: int) -> Array:
    """Out-of-fold log-odds of a ridge logistic model on log1p counts, tuned inside each fold."""
    covariates = CovariateScale.of(cohort.covariates, True).design(cohort.covariates[rows])[:, 1:]
    counts = map_entries(np.log1p, sparse.csr_array(cohort.counts[rows]))
    features = sparse.hstack([counts, sparse.csr_array(covariates)], format="csr")
    labels, groups = cohort.labels[rows], cohort.groups[rows]
    log_odds = np.empty(len(rows))
    for fold in range(folds.max() + 1):
        seen = folds != fold
        strength = _tune_ridge(features[seen], labels[seen], groups[seen], seed)
        log_odds[~seen] = _ridge_path(features, labels, seen, [strength])[0]
    return log_odds


def _tune_ridge(features: sparse.csr_array, labels: Array, groups: Array, seed: int) -> float:
    folds = make_folds(labels, groups, seed, limit=3)
    if folds is None:
        return 0.1
    strengths = [0.003, 0.02, 0.1, 0.5, 3.0]
    losses = np.zeros(len(strengths))
    for fold in range(folds.max() + 1):
        log_odds = _ridge_path(features, labels, folds != fold, strengths)
        losses += log_losses(labels[folds == fold], log_odds).sum(axis=1)
    return strengths[losses.argmin()]


def _ridge_path(
    features: sparse.csr_array, labels: Array, seen: Array, strengths: list[float]
) -> Array:
    model = LogisticRegression(warm_start=True, tol=1e-3)
    training, held_out = features[seen], features[~seen]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return np.array(
            [
                model.set_params(C=strength).fit(training, labels[seen]).decision_function(held_out)
                for strength in strengths
            ]
        )
