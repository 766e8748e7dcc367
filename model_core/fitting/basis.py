"""The basis V: anchor codes, directions from pre-trained embeddings, and from the cohort."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from model_core.checks import covered_codes
from model_core.counts import dense
from model_core.parallel import row_slices
from model_core.records import Array, Counts, InputError

_MAX_CODES_FOR_GRAM = 1500


def anchor_columns(n_codes: int, anchors: tuple[int, ...]) -> Array:
    columns = np.zeros((n_codes, len(anchors)))
    columns[list(anchors), np.arange(len(anchors))] = 1
    return columns


def embedding_directions(embeddings: Array, count: int) -> Array:
    """The leading left singular vectors, with zeros for the codes that have no embedding."""
    filled = np.where(covered_codes(embeddings)[:, None], embeddings, 0)
    left, values, _ = linalg.svd(filled, full_matrices=False)
    return left[:, :count][:, values[:count] > 1e-8 * values[0]]


def principal_directions(values: Counts, count: int, weights: Array) -> Array:
    """The leading principal directions of centred `values` × `weights`, as weights on `values`."""
    n_rows, n_codes = values.shape
    count = min(count, n_codes if n_codes <= _MAX_CODES_FOR_GRAM else n_codes - 1)
    if count <= 0:
        return np.empty((n_codes, 0))
    mean = values.sum(axis=0) / n_rows
    if n_codes <= _MAX_CODES_FOR_GRAM:
        blocks = (dense(values[rows]) for rows in row_slices(n_rows, 2048))
        covariance = sum(block.T @ block for block in blocks) / n_rows - np.outer(mean, mean)
        variances, vectors = linalg.eigh(
            covariance * np.outer(weights, weights), subset_by_index=(n_codes - count, n_codes - 1)
        )
    else:

        def covariance_plus_identity(vector: Array) -> Array:  # ARPACK fails on all zeros
            scaled = weights * vector
            product = values.T @ (values @ scaled) / n_rows - mean * (mean @ scaled)
            return np.asarray(weights * product + vector)

        operator = LinearOperator((n_codes, n_codes), covariance_plus_identity)
        variances, vectors = eigsh(operator, count, which="LA", v0=np.ones(n_codes), tol=1e-8)
        variances -= 1
    return weights[:, None] * vectors[:, variances > 1e-9][:, ::-1]


def orthonormalise(*blocks: Array) -> Array:
    """Gram-Schmidt over the columns in order, dropping any that add nothing new."""
    kept = np.empty((len(blocks[0]), 0))
    for column in np.hstack(blocks).T:
        rest = column - kept @ (kept.T @ column)
        rest -= kept @ (kept.T @ rest)
        if linalg.norm(rest) > 1e-6 * linalg.norm(column):
            # A sign of its own, so that the embedding does not depend on the LAPACK in use.
            sign = np.sign(rest[np.abs(rest).argmax()])
            kept = np.column_stack([kept, sign * rest / linalg.norm(rest)])
    if not kept.shape[1]:
        raise InputError("the counts are the same for every patient, so there is nothing to learn")
    return kept
