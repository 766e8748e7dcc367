"""Count matrices, dense or sparse, and the transforms that a model may apply to them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from model_core.datatypes import SMALLEST_GROUP, TINY_COHORT, Array, Counts


def _log2(values: Array) -> Array:
    """log₂(1 + x), which leaves 0 and 1 as they are."""
    return np.asarray(np.log1p(values) / np.log(2))


# Model files store these names, so an entry can never change its meaning.
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "none": lambda values: values,
    "log2": _log2,
    "loglog2": lambda values: _log2(_log2(values)),
}


def map_entries(function: Callable[[Array], Array], counts: Counts) -> Counts:
    """Apply a function that keeps zero at zero."""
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
    """The codes of enough patients that their parameters give nobody away.

    If that would leave too little, every code is taken, and the second value is false.
    """
    patients, size = patients_per_code(counts, groups), groups.max() + 1
    common = patients >= SMALLEST_GROUP
    if size >= TINY_COHORT and (
        (common & (patients < size)).sum() > 1 or (common | (patients == 0)).all()
    ):
        return common, True
    return np.ones(len(common), dtype=bool), False


def patients_per_code(counts: Counts, groups: Array) -> Array:
    present = map_entries(np.sign, sparse.csr_array(counts))
    if groups.max() + 1 < len(groups):
        rows_of = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        present = map_entries(np.sign, rows_of @ present)
    return np.asarray(present.sum(axis=0))


def row_sums(function: Callable[[Array], Array], counts: Counts) -> Array:
    """Of a function that keeps zero at zero. For one sparse row, SciPy's own sum takes longer."""
    if isinstance(counts, np.ndarray):
        return np.asarray(function(counts).sum(axis=1))
    rows = np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr))
    return np.bincount(rows, function(counts.data), counts.shape[0])


def sum_into(counts: Counts, columns: Array | None) -> Counts:
    """Move the counts of code j to column `columns[j]`."""
    if columns is None:
        return counts
    given = sparse.csr_array(counts)
    moved = sparse.csr_array(
        (given.data, columns[given.indices], given.indptr), given.shape, copy=True
    )
    moved.sum_duplicates()
    return moved


def saturated_log_likelihood(counts: Counts, offset: Array) -> Array:
    """The most that the ELBO, as the kernel counts it, could be: every rate equal to its count."""
    best = row_sums(lambda values: values * (np.log(np.maximum(values, 1)) - 1), counts)
    return np.asarray(best - counts @ offset)
