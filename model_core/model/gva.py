"""One patient's problem: the Gaussian N(ξ̂, S) that maximises the ELBO, for many at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from model_core.model.kernel import newton
from model_core.model.kernel.steps import Constants
from model_core.model.kernel.triangles import pack, unpack
from model_core.records import Array

SCORING_TOLERANCE = 2e-7
_BLOCK_ENTRIES = 64_000  # patients × codes in a block, so that its rates stay in the cache


@dataclass(frozen=True)
class Loadings:
    """The part of the model that EM leaves alone: the basis V (p, q) and the offset o (p,)."""

    basis: Array
    offset: Array
    diagonal: bool = False
    mean_bound: float | None = None  # on |V_j · m|

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        rows, columns = np.tril_indices(self.rank)
        outer = np.ascontiguousarray(self.basis[:, rows] * self.basis[:, columns])
        spread = self.basis**2 / 2 if self.diagonal else outer * np.where(rows == columns, 0.5, 1)
        return outer, np.ascontiguousarray(spread.T)

    def constants(self, covariance: Array) -> Constants:
        """Everything the kernel needs under the prior covariance Λ."""
        factor = linalg.cho_factor(covariance, check_finite=False)
        precision = linalg.cho_solve(factor, np.eye(self.rank), check_finite=False)
        precision = np.ascontiguousarray((precision + precision.T) / 2)
        variances = precision.diagonal().copy()
        return Constants(
            np.array(self.basis, order="C"),
            np.array(self.basis.T, order="C"),
            np.array(self.offset),
            *self._products,
            precision,
            pack(precision),
            variances if self.diagonal else pack(2 * precision - np.diag(variances)),
            -2 * float(np.log(factor[0].diagonal()).sum()),
            self.diagonal,
        )

    def matrices(self, covariances: Array) -> Array:
        """Stored covariances (..., s) as (..., q, q)."""
        if self.diagonal:
            return covariances[..., None] * np.eye(self.rank)
        return unpack(covariances, self.rank)

    def variances(self, covariances: Array) -> Array:
        """The diagonals (..., q) of stored covariances."""
        index = np.arange(self.rank)
        return covariances if self.diagonal else covariances[..., index * (index + 3) // 2]


@dataclass(frozen=True)
class Posterior:
    """The solutions for n patients under each of k priors.

    `means` is (k, n, q) and `covariances` (k, n, s): packed triangles, or diagonals. `elbos`
    (k, n) leaves out log P(y | u) and the terms in x alone. `log_ratios` (n,) is the last prior's
    ELBO less the first's.
    """

    means: Array
    covariances: Array
    elbos: Array
    log_ratios: Array
    converged: Array


def solve(
    constants: Constants,
    totals: Array,
    priors: Array,
    tolerance: float = SCORING_TOLERANCE,
    start: tuple[Array, Array] | None = None,
) -> Posterior:
    """Solve for `totals` (Vᵀx; n, q) under the prior means (k, n, q), from `start` if given."""
    if start is None:
        means = np.empty(priors.shape)
        covariances = np.empty((*priors.shape[:2], len(constants.trace_weights)))
    else:
        means, covariances = (np.array(part, order="C") for part in start)
    elbos, log_ratios, converged = newton.solve(
        constants,
        np.ascontiguousarray(totals),
        np.ascontiguousarray(priors),
        means,
        covariances,
        start is not None,
        tolerance,
        max(_BLOCK_ENTRIES // len(constants.offset), 64),
    )
    return Posterior(means, covariances, elbos, log_ratios, converged)


def expected_counts(constants: Constants, means: Array, covariances: Array) -> Array:
    """a, (n, p), under the Gaussians N(ξ̂, S)."""
    log_rates = constants.offset + means @ constants.basis_t + covariances @ constants.spread
    return np.asarray(np.exp(np.minimum(log_rates, 300)))
