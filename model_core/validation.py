"""Folds of the labelled rows, and the ridge baseline that is judged on them."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold

from model_core.counts import map_entries
from model_core.model import CovariateScale
from model_core.records import UNLABELLED, Array
from model_core.training import Cohort

FOLDS = 5
MAX_VALIDATED_ROWS = 5000


def sample_rows(rows: Array, limit: int, seed: int) -> Array:
    """At most `limit` of the rows, in order."""
    if len(rows) <= limit:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, limit, replace=False))


def sample_labelled(labels: Array, limit: int, seed: int) -> Array:
    """About `limit` labelled rows at most, with each class in its share and never absent."""
    by_class = [np.flatnonzero(labels == y) for y in (0, 1)]
    share = limit / sum(map(len, by_class))
    kept = [sample_rows(rows, max(int(share * len(rows)), 2 * FOLDS), seed) for rows in by_class]
    return np.sort(np.concatenate(kept))


def with_unlabelled(cohort: Cohort, labelled: Array, total: int, seed: int) -> Array:
    """The `labelled` rows, followed by as many unlabelled ones as `total` leaves room for."""
    unlabelled = np.flatnonzero(cohort.labels == UNLABELLED)
    room = max(total - len(labelled), total // 2)
    return np.concatenate([labelled, sample_rows(unlabelled, room, seed)])


def make_folds(labels: Array, groups: Array, seed: int, limit: int = FOLDS) -> Array | None:
    """A fold for each row, with a patient's rows together; None if a class has too few patients."""
    n_folds = min(limit, *(len(np.unique(groups[labels == y])) for y in (0, 1)))
    if n_folds < 2:
        return None
    folds = np.empty(len(labels), dtype=int)
    if len(np.unique(groups)) == len(groups):  # dealing the rows out is the same, and far quicker
        order = np.lexsort((np.random.default_rng(seed).random(len(labels)), labels))
        folds[order] = np.arange(len(labels)) % n_folds
        return folds
    splitter = StratifiedGroupKFold(n_folds, shuffle=True, random_state=seed)
    for fold, (training, held_out) in enumerate(splitter.split(labels, labels, groups)):
        if len(np.unique(labels[training])) < 2:
            return None
        folds[held_out] = fold
    return np.unique(folds, return_inverse=True)[1]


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


def log_losses(labels: Array, log_odds: Array) -> Array:
    return np.logaddexp(0, (1 - 2 * labels) * log_odds)
