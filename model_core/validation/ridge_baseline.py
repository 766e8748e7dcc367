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

_MAX_DENSE_ENTRIES = 200_000


def ridge_baseline(cohort: CohortArrays, rows: Array, folds: Array, seed: int) -> Array | None:
    """Return the out-of-fold log-odds of a ridge logistic regression on log1p counts.

    The penalty is tuned inside each fold. The result is None if a training set has one class only,
    or if there are no features.
    """
    labels, groups = cohort.labels[rows], cohort.groups[rows]
    if any(len(np.unique(folds[labels == y])) < 2 for y in (0, 1)):
        return None
    covariates = CovariateScale.of(cohort.covariates, True).design(cohort.covariates[rows])[:, 1:]
    counts = map_entries(np.log1p, sparse.csr_array(cohort.counts[rows]))
    present_codes = counts[:, np.unique(counts.indices)]
    features = sparse.hstack([present_codes, sparse.csr_array(covariates)], format="csr")
    if not features.shape[1]:
        return None
    # For a small matrix, scikit-learn's checks of sparse input take longer than the fit.
    if features.shape[0] * features.shape[1] < _MAX_DENSE_ENTRIES:
        features = features.toarray()
    log_odds = np.empty(len(rows))
    for fold in range(folds.max() + 1):
        is_training = folds != fold
        c = _tune_ridge(features[is_training], labels[is_training], groups[is_training], seed)
        log_odds[~is_training] = _ridge_path(features, labels, is_training, [c])[0]
    return log_odds


def _tune_ridge(features: Counts, labels: Array, groups: Array, seed: int) -> float:
    """Choose C, the inverse of the penalty, by the cross-validated log loss."""
    folds = make_folds(labels, groups, seed, limit=3)
    if folds is None:
        return 0.1
    c_values = [0.003, 0.02, 0.1, 0.5, 3.0]
    losses = np.zeros(len(c_values))
    for fold in range(folds.max() + 1):
        log_odds = _ridge_path(features, labels, folds != fold, c_values)
        losses += log_losses(labels[folds == fold], log_odds).sum(axis=1)
    return c_values[losses.argmin()]


def _ridge_path(
    features: Counts, labels: Array, is_training: Array, c_values: list[float]
) -> Array:
    """Fit to the training rows for each value of C, and return the other rows' log-odds."""
    model = LogisticRegression(warm_start=True, tol=1e-3)
    training, held_out, log_odds = features[is_training], features[~is_training], []
    with (
        warnings.catch_warnings(),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        warnings.simplefilter("ignore", ConvergenceWarning)
        for c in c_values:
            model.C = c
            model.fit(training, labels[is_training])
            log_odds.append(held_out @ model.coef_[0] + model.intercept_[0])
    return np.array(log_odds)
