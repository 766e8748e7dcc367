"""Count matrices, dense or sparse, and the transforms that a model may apply to them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from model_core.records import Array, Counts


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


def saturated_log_likelihood(counts: Counts, offset: Array) -> Array:
    """The most that the ELBO, as the kernel counts it, could be: every rate equal to its count."""
    entropy = map_entries(lambda values: values * np.log(np.maximum(values, 1)), counts)
    return np.asarray(entropy.sum(axis=1) - counts @ (offset + 1))
