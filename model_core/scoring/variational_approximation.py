"""The Gaussian variational approximation (GVA) to each patient's posterior.

It is the Gaussian N(ξ̂, S) that maximises the evidence lower bound (ELBO).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from model_core.datatypes import Array
from model_core.kernel import newton
from model_core.kernel.elbo_steps import Constants

SCORING_TOLERANCE = 2e-7
_BLOCK_ENTRIES = 64_000  # patients × codes in a block, so that its rates stay in the cache


@dataclass(frozen=True)
class Posterior:
    """The solutions for n patients under each of k priors.

    `means` is (k, n, q) and `covariances` (k, n, s): packed triangles, or diagonals. `elbos`
    (k, n) leaves out log P(y | u), y β · x and the terms in x alone. `log_ratios` (n,) is the last
    prior's ELBO minus the first's.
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
        Constants(*map(_as_compiled, constants)),
        _as_compiled(totals),
        _as_compiled(priors),
        means,
        covariances,
        start is not None,
        tolerance,
        max(_BLOCK_ENTRIES // len(constants.offset), 64),
    )
    return Posterior(means, covariances, elbos, log_ratios, converged)


def _as_compiled(value: Any) -> Any:
    """Copy an array that is read-only or not contiguous, as after loading with a memory map.

    To Numba such an array has another type, for which it would compile the whole kernel again.
    """
    if isinstance(value, np.ndarray) and not value.flags.carray:
        return np.array(value, order="C")
    return value


def expected_counts(
    constants: Constants, means: Array, covariances: Array, classes: Array | None = None
) -> Array:
    """Return each pool's expected count a, (n, g), under the Gaussians N(ξ̂, S).

    The class is y = 0 unless `classes` is given.
    """
    log_rates = constants.offset + means @ constants.basis_t + covariances @ constants.spread
    if classes is not None:
        log_rates += np.outer(classes, constants.class_shift)
    return np.asarray(np.exp(np.minimum(log_rates, 300)))
