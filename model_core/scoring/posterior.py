"""Solve the variational problem under each class's prior, within the bound on m if there is one."""

import numpy as np

from model_core.datatypes import Array, Theta
from model_core.kernel.elbo_steps import Constants
from model_core.scoring import variational_approximation
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior_mean_bound import bound_means
from model_core.scoring.variational_approximation import Posterior

WarmStart = tuple[Array, Array] | None


def class_priors(theta: Theta, design: Array) -> Array:
    """Return the prior means μ_0 and μ_1, (2, n, q)."""
    priors = np.empty((2, len(design), len(theta.B)))
    priors[:] = theta.control_means(design)
    priors[1] += theta.class_effect
    return priors


def with_code_effects(solved: Posterior, effects: Array) -> Posterior:
    """Add β · x, (n,), to the ELBO of y = 1."""
    elbos = solved.elbos + np.outer([0, 1], effects)
    return Posterior(
        solved.means, solved.covariances, elbos, solved.log_ratios + effects, solved.converged
    )


def posterior(
    loadings: Loadings,
    constants: Constants,
    totals: Array,
    priors: Array,
    tolerance: float = variational_approximation.SCORING_TOLERANCE,
    start: WarmStart = None,
) -> Posterior:
    unbounded = variational_approximation.solve(constants, totals, priors, tolerance, start)
    return bound_means(loadings, constants, totals, priors, unbounded)
