"""The parameters that EM does not change: how each code's rate depends on ξ and on y."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from model_core.datatypes import Array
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
    own_rows: Array | None = None  # (p, q); None gives each code the row of its pool

    @property
    def rank(self) -> int:
        return int(self.rows.shape[1])

    @property
    def pool_of_code(self) -> Array:
        return np.arange(len(self.offset)) if self.pools is None else self.pools

    @cached_property
    def basis(self) -> Array:
        """V, (p, q)."""
        if self.own_rows is not None:
            return self.own_rows
        return self.rows if self.pools is None else self.rows[self.pools]

    def without(self, codes: Collection[int]) -> "Loadings":
        """Return a copy with `codes` detached from the factors. Pool 0 must be a row of zeros."""
        if not codes:
            return self
        is_attached = ~np.isin(np.arange(len(self.offset)), list(codes))
        own_rows = None if self.own_rows is None else self.own_rows * is_attached[:, None]
        pools = self.pool_of_code * is_attached
        is_used = np.bincount(pools, minlength=len(self.rows)) > 0
        return replace(self, rows=self.rows * is_used[:, None], pools=pools, own_rows=own_rows)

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
