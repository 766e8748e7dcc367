"""The parameters that EM does not change: how each code's rate depends on ξ and on y."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from model_core.datatypes import Array, Counts
from model_core.kernel.elbo_steps import Constants
from model_core.kernel.packed_matrices import pack, unpack


@dataclass(frozen=True)
class Loadings:
    """The parameters of the log rates. Code j has the log rate o_j + V_j · ξ + y β_j.

    In the sum of the rates, V_j is row `pools[j]` of `rows`. The cost of scoring therefore depends
    on the number of pools g, not on the number of codes. Vᵀx uses `own_rows` if the model has them.
    """

    rows: Array  # (g, q)
    offset: Array  # o, (p,)
    diagonal: bool = False
    mean_bound: float | None = None  # on |V_j · m|
    pools: Array | None = None  # (p,); None gives each code its own row
    code_effects: Array | None = None  # β, (p,); None for zeros
    own_rows: Array | None = None  # None gives each code the row of its pool
    # Code j has row `row_of_code[j]` of `own_rows`, or zeros if that is -1. Models with different
    # codes can therefore share one array. None gives code j row j.
    row_of_code: Array | None = None

    @property
    def rank(self) -> int:
        return int(self.rows.shape[1])

    @property
    def pool_of_code(self) -> Array:
        return np.arange(len(self.offset)) if self.pools is None else self.pools

    @cached_property
    def basis(self) -> Array:
        """V, (p, q)."""
        if self.own_rows is None:
            return self.rows if self.pools is None else self.rows[self.pools]
        if self.row_of_code is None:
            return self.own_rows
        return np.asarray(self.own_rows[self.row_of_code] * (self.row_of_code >= 0)[:, None])

    def project(self, values: Counts) -> Array:
        """Return Vᵀx for each row, (n, q), without making a copy of shared rows."""
        if self.own_rows is None or self.row_of_code is None:
            return np.asarray(values @ self.basis)
        if isinstance(values, np.ndarray):
            codes = np.flatnonzero(values.any(axis=0) & (self.row_of_code >= 0))
            return np.asarray(values[:, codes] @ self.own_rows[self.row_of_code[codes]])
        rows = self.row_of_code[values.indices]
        cells = values.data * (rows >= 0), np.maximum(rows, 0), values.indptr
        shape = values.shape[0], len(self.own_rows)
        return np.asarray(sparse.csr_array(cells, shape) @ self.own_rows)

    def take(self, codes: Array) -> "Loadings":
        """Return the loadings of these codes. A code of -1 is new, and is detached."""
        own = np.arange(len(self.offset)) if self.row_of_code is None else self.row_of_code
        return replace(
            self,
            offset=np.where(codes < 0, self.offset.min(), self.offset[codes]),
            pools=np.where(codes < 0, 0, self.pool_of_code[codes]),
            code_effects=None if self.code_effects is None else self.effects[codes] * (codes >= 0),
            row_of_code=None if self.own_rows is None else np.where(codes < 0, -1, own[codes]),
        )

    def without(self, codes: Collection[int]) -> "Loadings":
        """Return a copy with `codes` detached from the factors. Pool 0 must be a row of zeros."""
        if not codes:
            return self
        attached = np.arange(len(self.offset))
        attached[list(codes)] = -1
        taken = self.take(attached)
        is_used = np.bincount(taken.pool_of_code, minlength=len(self.rows)) > 0
        rows = self.rows * is_used[:, None]
        return replace(self, rows=rows, pools=taken.pools, row_of_code=taken.row_of_code)

    @cached_property
    def effects(self) -> Array:
        return np.zeros(len(self.offset)) if self.code_effects is None else self.code_effects

    def pooled(self, by_code: Array) -> Array:
        """Sum a value over the codes of each pool, giving shape (g,)."""
        return np.bincount(self.pool_of_code, by_code, len(self.rows))

    @cached_property
    def _offsets(self) -> tuple[Array, Array]:
        """Each pool's offset for y = 0, and the amount that y = 1 adds to it."""
        if self.pools is None:
            return np.array(self.offset), np.array(self.effects)
        control, case = (
            np.log(self.pooled(np.exp(self.offset + y * self.effects)) + 1e-300) for y in (0, 1)
        )
        return control, case - control

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        left, right = np.tril_indices(self.rank)
        outer = np.ascontiguousarray(self.rows[:, left] * self.rows[:, right])
        spread = self.rows**2 / 2 if self.diagonal else outer * np.where(left == right, 0.5, 1)
        return outer, np.ascontiguousarray(spread.T)

    def constants(self, covariance: Array) -> Constants:
        """Precompute the arrays that the kernel needs for the prior covariance Λ."""
        factor = linalg.cho_factor(covariance, check_finite=False)
        precision = linalg.cho_solve(factor, np.eye(self.rank), check_finite=False)
        precision = np.ascontiguousarray((precision + precision.T) / 2)
        variances = precision.diagonal().copy()
        return Constants(
            np.array(self.rows, order="C"),
            np.array(self.rows.T, order="C"),
            *self._offsets,
            *self._products,
            precision,
            pack(precision),
            variances if self.diagonal else pack(2 * precision - np.diag(variances)),
            -2 * float(np.log(factor[0].diagonal()).sum()),
            self.diagonal,
        )

    def matrices(self, covariances: Array) -> Array:
        """Expand stored covariances (..., s) to full matrices (..., q, q)."""
        if self.diagonal:
            return covariances[..., None] * np.eye(self.rank)
        return unpack(covariances, self.rank)

    def variances(self, covariances: Array) -> Array:
        """Return the diagonals (..., q) of stored covariances."""
        index = np.arange(self.rank)
        return covariances if self.diagonal else covariances[..., index * (index + 3) // 2]
