"""Operations and transforms for count matrices, which may be dense or sparse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT, Array, Counts


def _log2(values: Array) -> Array:
    """Return log₂(1 + x), which leaves 0 and 1 unchanged."""
    return np.asarray(np.log1p(values) / np.log(2))


# Model files store these names, so the meaning of an entry must never change.
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "none": lambda values: values,
    "log2": _log2,
    "loglog2": lambda values: _log2(_log2(values)),
}


def map_entries(function: Callable[[Array], Array], counts: Counts) -> Counts:
    """Apply a function to every entry. The function must map zero to zero."""
    if isinstance(counts, np.ndarray):
        return function(counts)
    return sparse.csr_array((function(counts.data), counts.indices, counts.indptr), counts.shape)


def transform(name: str, counts: Counts) -> Counts:
    return map_entries(TRANSFORMS[name], counts)


def dense(counts: Counts) -> Array:
    return counts if isinstance(counts, np.ndarray) else counts.toarray()


def column_sds(counts: Counts) -> Array:
    mean, mean_square = (
        c.sum(axis=0) / c.shape[0] for c in (counts, map_entries(np.square, counts))
    )
    return np.asarray(np.sqrt(np.maximum(mean_square - mean**2, 0)))


def common_codes(counts: Counts, groups: Array) -> tuple[Array, bool]:
    """Return which codes occur in enough patients that their parameters cannot identify anyone.

    If too few codes would remain, all are returned as common, and the second result is false.
    """
    patients, n_patients = patients_per_code(counts, groups), groups.max() + 1
    common = patients >= MIN_GROUP_SIZE
    enough_remain = (common & (patients < n_patients)).sum() > 1
    none_are_removed = (common | (patients == 0)).all()
    if n_patients >= TINY_COHORT and (enough_remain or none_are_removed):
        return common, True
    return np.ones(len(common), dtype=bool), False


def patients_per_code(counts: Counts, groups: Array) -> Array:
    present = map_entries(np.sign, sparse.csr_array(counts))
    if groups.max() + 1 < len(groups):
        patient_rows = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        present = map_entries(np.sign, patient_rows @ present)
    return np.asarray(present.sum(axis=0))


def row_sums(function: Callable[[Array], Array], counts: Counts) -> Array:
    """Return each row's sum of a function of its entries. The function must map zero to zero.

    For a single sparse row, this is faster than SciPy's sum.
    """
    if isinstance(counts, np.ndarray):
        return np.asarray(function(counts).sum(axis=1))
    rows = np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr))
    return np.bincount(rows, function(counts.data), counts.shape[0])


def sum_into(counts: Counts, columns: Array | None) -> Counts:
    """Move the counts of code j to column `columns[j]`."""
    if columns is None:
        return counts
    original = sparse.csr_array(counts)
    moved = sparse.csr_array(
        (original.data, columns[original.indices], original.indptr), original.shape, copy=True
    )
    moved.sum_duplicates()
    return moved


def saturated_log_likelihood(counts: Counts, offset: Array) -> Array:
    """Return the upper bound on the kernel's ELBO, at which every rate equals its count."""
    best = row_sums(lambda values: values * (np.log(np.maximum(values, 1)) - 1), counts)
    return np.asarray(best - counts @ offset)
