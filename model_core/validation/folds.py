"""Random samples of a cohort's rows, and cross-validation folds of the labelled rows."""

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold

from model_core.datatypes import UNLABELLED, Array, CohortArrays, count_patients

FOLDS = 5
MAX_VALIDATED_ROWS = 5000


def sample_rows(rows: Array, limit: int, seed: int) -> Array:
    """Return a random sample of at most `limit` of the rows, in order."""
    if len(rows) <= limit:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, limit, replace=False))


def sample_labelled(labels: Array, limit: int, seed: int) -> Array:
    """Sample up to about `limit` labelled rows, stratified so that neither class is lost."""
    by_class = [np.flatnonzero(labels == y) for y in (0, 1)]
    share = limit / max(sum(map(len, by_class)), 1)
    samples = [sample_rows(rows, max(int(share * len(rows)), 2 * FOLDS), seed) for rows in by_class]
    return np.sort(np.concatenate(samples))


def with_unlabelled(cohort: CohortArrays, labelled: Array, total: int, seed: int) -> Array:
    """Return the `labelled` rows, followed by a sample of the unlabelled rows.

    The sample brings the number of rows up to `total`, but may always be half of `total`.
    """
    unlabelled = np.flatnonzero(cohort.labels == UNLABELLED)
    n_unlabelled = max(total - len(labelled), total // 2)
    return np.concatenate([labelled, sample_rows(unlabelled, n_unlabelled, seed)])


def make_folds(
    labels: Array,
    groups: Array,
    seed: int,
    limit: int = FOLDS,
    *,
    strata: Array | None = None,
    both_classes: bool = True,
) -> Array | None:
    """Assign each row to a fold, keeping a patient's rows together.

    With `both_classes`, every training set must contain both classes. The result is None if there
    are too few patients.
    """
    n_patients = count_patients(groups)
    smaller_class = min(count_patients(groups[labels == y]) for y in (0, 1))
    n_folds = min(limit, smaller_class if both_classes else n_patients)
    if n_folds < 2:
        return None
    folds, rng = np.empty(len(labels), dtype=int), np.random.default_rng(seed)
    if n_patients == len(groups):  # with one row for each patient, a round robin is much faster
        keys = rng.random(len(labels)), np.zeros(len(labels)) if strata is None else strata, labels
        folds[np.lexsort(keys)] = np.arange(len(labels)) % n_folds
        return folds
    if smaller_class < n_folds:
        return np.asarray(
            rng.permutation(n_patients)[np.unique(groups, return_inverse=True)[1]] % n_folds
        )
    splitter = StratifiedGroupKFold(n_folds, shuffle=True, random_state=seed)
    for fold, (training, held_out) in enumerate(splitter.split(labels, labels, groups)):
        if both_classes and len(np.unique(labels[training])) < 2:
            return None
        folds[held_out] = fold
    return np.unique(folds, return_inverse=True)[1]


def log_losses(labels: Array, log_odds: Array) -> Array:
    return np.logaddexp(0, (1 - 2 * labels) * log_odds)
