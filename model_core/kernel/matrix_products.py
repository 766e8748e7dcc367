"""A matrix product that is faster than BLAS when the left matrix has few rows."""

import numpy as np

from model_core.datatypes import Array
from model_core.kernel.compiler import compiled

# BLAS first repacks the whole right-hand matrix, which costs as much as multiplying a dozen rows.
_ROWS_WORTH_PACKING = 20


@compiled(reorder=True)
def product(left: Array, right: Array, out: Array) -> Array:
    """out = left @ right"""
    n, inner = left.shape
    if n >= _ROWS_WORTH_PACKING:
        return np.dot(left, right, out)
    out[:] = 0.0
    whole = inner - inner % 4
    for k in range(0, whole, 4):  # four rows stay in the cache while every patient uses them
        r0, r1, r2, r3 = right[k], right[k + 1], right[k + 2], right[k + 3]
        for i in range(n):
            a0, a1, a2, a3 = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            row = out[i]
            for j in range(len(row)):
                row[j] += a0 * r0[j] + a1 * r1[j] + a2 * r2[j] + a3 * r3[j]
    for k in range(whole, inner):
        for i in range(n):
            for j in range(out.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
    return out
