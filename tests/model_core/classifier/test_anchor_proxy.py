import numpy as np
from scipy import sparse

from model_core.classifier.anchor_proxy import _conjugate_gradients
from model_core.kernel.sparse_gram import gram_products


def test_systems_that_are_solved_together_have_their_own_solutions():
    rng = np.random.default_rng(0)
    counts, included = rng.poisson(0.3, (60, 12)), rng.random((60, 3)) < 0.7
    targets = rng.normal(size=(12, 3)) * [1, 1e-6, 0]
    solved = _conjugate_gradients(
        lambda slopes: gram_products(sparse.csr_array(counts), included, slopes) + slopes, targets
    )
    for k, rows in enumerate(included.T):
        expected = np.linalg.solve(counts[rows].T @ counts[rows] + np.eye(12), targets[:, k])
        assert np.abs(solved[:, k] - expected).max() <= 1e-5 * np.abs(expected).max()
