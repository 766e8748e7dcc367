"""Multiply by the Gram matrices of a few subsets of a sparse matrix's rows, in one pass."""

import numpy as np
from scipy import sparse

from model_core.datatypes import Array
from model_core.kernel.compiler import LANES, add_scaled_lanes, compiled


def gram_products(values: sparse.csr_array, included: Array, vectors: Array) -> Array:
    """Return Xᵀ diag(`included[:, k]`) X `vectors[:, k]` for each k, of which there are up to 8."""
    padded, products = np.zeros((2, len(vectors), LANES))
    padded[:, : vectors.shape[1]] = vectors
    # Each other type or layout would be compiled again.
    _add_products(
        np.require(values.indptr, np.int64, ["C", "W"]),
        np.require(values.indices, np.int32, ["C", "W"]),
        np.require(values.data, float, ["C", "W"]),
        np.require(included, float, ["C", "W"]),
        padded.ravel(),
        products.ravel(),
    )
    return np.asarray(products[:, : vectors.shape[1]])


@compiled()
def _add_products(
    starts: Array, columns: Array, entries: Array, included: Array, vectors: Array, products: Array
) -> None:
    sums = np.empty(LANES)
    for row in range(len(included)):
        # Numba checks a signed index for wrapping around, which is slow.
        cells = range(np.uint64(starts[row]), np.uint64(starts[row + 1]))
        sums[:] = 0.0
        for i in cells:
            add_scaled_lanes(sums, 0, vectors, LANES * columns[i], entries[i])
        for k in range(included.shape[1]):
            sums[k] *= included[row, k]
        for i in cells:
            add_scaled_lanes(products, LANES * columns[i], sums, 0, entries[i])
