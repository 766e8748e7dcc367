"""The basis V: anchor codes, directions from pre-trained embeddings, and from the cohort."""

import numpy as np
from scipy import linalg, sparse

from model_core.counts import column_sds, dense
from model_core.datatypes import Array, Counts, InputError
from model_core.inputs.checks import covered_codes
from model_core.parallel import row_slices

_MAX_CODES_FOR_GRAM = 1000


def embedding_directions(embeddings: Array, count: int) -> Array:
    """The leading left singular vectors, with zeros for the codes that have no embedding."""
    filled = np.where(covered_codes(embeddings)[:, None], embeddings, 0)
    left, values, _ = linalg.svd(filled, full_matrices=False)
    return left[:, :count][:, values[:count] > 1e-8 * values[0]]


def principal_directions(values: Counts, count: int, weights: Array) -> Array:
    """The leading principal directions of centred `values` × `weights`, as weights on `values`.

    Among very many codes, those that vary most set the axes, and every code then gets its
    covariance with them. So the cost follows the counts and not the codes.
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
    """Gram-Schmidt over the columns in order, dropping any that add nothing new."""
    columns = np.ascontiguousarray(np.hstack(blocks).T)
    found, count = np.empty_like(columns), 0
    for column in columns:
        kept = found[:count]
        rest = column - (kept @ column) @ kept
        rest -= (kept @ rest) @ kept
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column):
            # A sign of its own, so that the embedding does not depend on the LAPACK in use.
            found[count] = np.sign(rest[np.abs(rest).argmax()]) * rest / np.linalg.norm(rest)
            count += 1
    if not count:
        raise InputError("the counts are the same for every patient, so there is nothing to learn")
    return np.ascontiguousarray(found[:count].T)
