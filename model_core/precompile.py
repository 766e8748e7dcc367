"""Compile the numerical kernel in advance, so that the first request is not slow."""

import numpy as np
from scipy import sparse

from model_core.kernel import gibbs
from model_core.kernel.sparse_gram import gram_products
from model_core.scoring import variational_approximation
from model_core.scoring.loadings import Loadings


def warm_up() -> None:
    """Compile the numerical kernel, or load it from its cache.

    This otherwise happens during the first fit or score. Call it when a service starts.
    """
    # Only the types of these arguments matter. Numba compiles again for any other types.
    constants = Loadings(np.ones((2, 1)), np.zeros(2)).constants(np.eye(1))
    variational_approximation.solve(constants, np.ones((1, 1)), np.zeros((2, 1, 1)))
    gram_products(sparse.csr_array((1, 1)), np.ones((1, 1)), np.ones((1, 1)))

    one = np.ones(1)
    prior = gibbs.GibbsPrior(one, one, np.zeros(1, dtype=int), one, one, one)
    features = gibbs.SparseFeatures.of(np.ones((1, 1)), sparse.csr_array((1, 0)))
    gibbs.sample(features, one, prior, np.zeros(0, dtype=int), 20, np.random.default_rng(0))
