"""Small symmetric matrices, stored as their lower triangles packed row by row."""

import numpy as np

from model_core.datatypes import Array
from model_core.kernel.compiler import LANES, add_scaled_lanes, compiled


def pack(matrices: Array) -> Array:
    """(..., q, q) → (..., q(q+1)/2)"""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.ascontiguousarray(matrices[..., rows, columns])


def unpack(packed: Array, rank: int) -> Array:
    """(..., q(q+1)/2) → (..., q, q)"""
    rows, columns = np.tril_indices(rank)
    position = np.empty((rank, rank), dtype=int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return packed[..., position]


@compiled()
def workspace(rank: int) -> Array:
    """Return scratch memory for `invert`: rank + 1 padded rows, aligned to a cache line."""
    size = (rank + 1) * ((rank + LANES - 1) // LANES * LANES)
    memory = np.zeros(size + LANES)
    skipped = (LANES - np.intp(memory.ctypes.data) // 8 % LANES) % LANES
    return memory[skipped : skipped + size]


@compiled()
def invert(packed: Array, inverse: Array, rank: int, work: Array) -> float:
    """Write the inverse of a positive definite matrix; return the matrix's log determinant.

    This is the sweep operator: the eliminations of a square-root-free Cholesky factorisation,
    applied to the finished rows too, which leaves the negated inverse. Returns NaN, and leaves
    `inverse` alone, if the matrix is not positive definite.
    """
    width = len(work) // (rank + 1)
    column = rank * width
    work[:] = 0.0
    at = 0
    for i in range(rank):
        for j in range(i + 1):
            work[np.uintp(i * width + j)] = packed[np.uintp(at + j)]
        at += i + 1

    log_determinant, product = 0.0, 1.0
    for k in range(rank):
        pivot = work[np.uintp(k * width + k)]
        if not pivot > 0:
            return np.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + np.log(product), 1.0
        # With row and column k cleared and -1 in the pivot's place, one update does every entry.
        for j in range(k):
            work[np.uintp(column + j)] = work[np.uintp(k * width + j)]
            work[np.uintp(k * width + j)] = 0.0
        for i in range(k, rank):
            work[np.uintp(column + i)] = work[np.uintp(i * width + k)]
            work[np.uintp(i * width + k)] = 0.0
        work[np.uintp(column + k)] = -1.0
        scale = -1.0 / pivot
        for j in range(0, rank, LANES):
            for i in range(j, rank):
                factor = scale * work[np.uintp(column + i)]
                add_scaled_lanes(work, i * width + j, work, column + j, factor)

    at = 0
    for i in range(rank):
        for j in range(i + 1):
            inverse[np.uintp(at + j)] = -work[np.uintp(i * width + j)]
        at += i + 1
    return log_determinant + np.log(product)


@compiled()
def multiply(packed: Array, vector: Array, product: Array) -> None:
    """product = matrix @ vector"""
    at = 0
    for i in range(len(vector)):
        total = packed[np.uintp(at + i)] * vector[i]
        for j in range(i):
            entry = packed[np.uintp(at + j)]
            total += entry * vector[j]
            product[j] += entry * vector[i]
        product[i] = total
        at += i + 1


@compiled(reorder=True)
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@compiled(reorder=True)
def largest(values: Array) -> float:
    """max |values|"""
    size = 0.0
    for j in range(len(values)):
        size = max(size, abs(values[j]))
    return size


@compiled()
def copy(source: Array, target: Array) -> None:
    """Copy element by element, because `target[:] = source` is slow to compile and to run."""
    for j in range(len(source)):
        target[j] = source[j]
