"""Compute directions for the basis V, from pre-trained embeddings or from the cohort's counts."""

import numpy as np
from scipy import linalg, sparse

from model_core.counts import column_sds, dense
from model_core.datatypes import Array, Counts, InputError
from model_core.inputs.checks import covered_codes
from model_core.parallel import row_slices

_MAX_CODES_FOR_GRAM = 1000


def embedding_directions(embeddings: Array, count: int) -> Array:
    """Return the leading left singular vectors, with zeros for codes that have no embedding."""
    filled = np.where(covered_codes(embeddings)[:, None], embeddings, 0)
    left, values, _ = linalg.svd(filled, full_matrices=False)
    return left[:, :count][:, values[:count] > 1e-8 * values[0]]


def principal_directions(values: Counts, count: int, weights: Array) -> Array:
    """Return the leading principal directions of centred `values` × `weights`.

    The directions are weights on `values`. If there are very many codes, the axes are computed from
    those that vary most, and every code's loading is its covariance with the axes. The cost then
    depends on the number of non-zero counts, not on the number of codes.
    """
    n_rows, n_codes = values.shape
    spreads = column_sds(values) * weights
    leading = np.sort(np.argsort(-spreads, kind="stable")[:_MAX_CODES_FOR_GRAM])
    count = min(count, len(leading))
    if count <= 0:
        return np.empty((n_codes, 0))
    mean, part = values.sum(axis=0) / n_rows, values[:, leading]
    covariance = _gram(part) / n_rows - np.outer(mean[leading], mean[leading])
    variances, vectors = linalg.eigh(
        covariance * np.outer(weights[leading], weights[leading]),
        subset_by_index=(len(leading) - count, len(leading) - 1),
    )
    axes = (weights[leading, None] * vectors / np.maximum(variances, 1e-9))[:, variances > 1e-9]
    scores = part @ axes[:, ::-1] - mean[leading] @ axes[:, ::-1]
    return np.asarray(weights[:, None] ** 2 * (values.T @ scores) / n_rows)


def _gram(values: Counts) -> Array:
    if sparse.issparse(values) and 20 * values.nnz < values.shape[0] * values.shape[1]:
        return dense(values.T @ values)
    blocks = (dense(values[rows]) for rows in row_slices(values.shape[0], 2048))
    return np.asarray(sum(block.T @ block for block in blocks))


def orthonormalise(*blocks: Array) -> Array:
    """Apply Gram-Schmidt to the columns in order, dropping those that are linearly dependent."""
    columns = np.ascontiguousarray(np.hstack(blocks).T)
    orthonormal, count = np.empty_like(columns), 0
    for column in columns:
        previous = orthonormal[:count]
        residual = column - (previous @ column) @ previous
        residual -= (previous @ residual) @ previous
        if np.linalg.norm(residual) > 1e-6 * np.linalg.norm(column):
            # Fix the sign, so that the embedding does not depend on the LAPACK build.
            orthonormal[count] = (
                np.sign(residual[np.abs(residual).argmax()]) * residual / np.linalg.norm(residual)
            )
            count += 1
    if not count:
        raise InputError("the counts are the same for every patient, so there is nothing to learn")
    return np.ascontiguousarray(orthonormal[:count].T)
