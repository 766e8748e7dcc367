"""The basis V: anchor codes, directions from pre-trained embeddings, and from the cohort."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from model_core.counts import Counts, dense, map_entries
from model_core.parallel import row_slices
from model_core.records import Array, InputError

_MAX_CODES_FOR_GRAM = 1500


def anchor_columns(n_codes: int, anchors: tuple[int, ...]) -> Array:
    columns = np.zeros((n_codes, len(anchors)))
    columns[list(anchors), np.arange(len(anchors))] = 1
    return columns


def covered_codes(embeddings: Array) -> Array:
    return np.asarray(~np.isnan(embeddings).any(axis=1))


def embedding_directions(embeddings: Array, count: int) -> Array:
    """The leading left singular vectors, with zeros for the codes that have no embedding."""
    filled = np.where(covered_codes(embeddings)[:, None], embeddings, 0)
    left, values, _ = linalg.svd(filled, full_matrices=False)
    return left[:, :count][:, values[:count] > 1e-8 * values[0]]


def principal_directions(counts: Counts, count: int) -> Array:
    """The leading principal directions of centred log1p counts, which stay sparse."""
    logs = map_entries(np.log1p, counts)
    n_rows, n_codes = logs.shape
    count = min(count, n_codes - 1) if n_codes > _MAX_CODES_FOR_GRAM else min(count, n_codes)
    if count == 0:
        return np.empty((n_codes, 0))
    mean = logs.sum(axis=0) / n_rows
    if n_codes <= _MAX_CODES_FOR_GRAM:
        blocks = (dense(logs[rows]) for rows in row_slices(n_rows, 2048))
        covariance = sum(block.T @ block for block in blocks) / n_rows - np.outer(mean, mean)
        values, vectors = linalg.eigh(covariance, subset_by_index=(n_codes - count, n_codes - 1))
    else:
        logs = sparse.csr_array(logs)
        operator = LinearOperator(
            (n_codes, n_codes), lambda v: logs.T @ (logs @ v) / n_rows - mean * (mean @ v) + v
        )
        values, vectors = eigsh(operator, count, which="LA", v0=np.ones(n_codes), tol=1e-8)
        values -= 1  # the identity was added because ARPACK fails on an operator of zeros
    return vectors[:, values > 1e-9][:, ::-1]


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
