"""Pay for compilation ahead of the first patient."""

import numpy as np

from model_core.model import gva
from model_core.model.kernel import gibbs


def warm_up() -> None:
    """Compile the kernel, or load it from its cache, by running it on the smallest problems."""
    one = np.ones(1)
    constants = gva.Loadings(np.ones((2, 1)), np.zeros(2)).constants(np.eye(1))
    gva.solve(constants, np.ones((1, 1)), np.zeros((2, 1, 1)))
    prior = gibbs.Prior(one, one, np.zeros(1, dtype=int), one, one, one)
    gibbs.sample(np.ones((1, 1)), one, prior, 20, np.random.default_rng(0))
