import os
import subprocess
import sys

import numpy as np
import pytest

from model_core.kernel.compiler import exp
from model_core.kernel.matrix_products import product
from model_core.kernel.packed_matrices import invert, multiply, pack, unpack, workspace


def test_exp_matches_numpy_to_rounding():
    points = np.r_[np.linspace(-700, 300, 4001), np.random.default_rng(0).normal(0, 1, 1000)]
    np.testing.assert_allclose([exp(x) for x in points], np.exp(points), rtol=1e-15)


@pytest.mark.parametrize("rank", [1, 2, 7, 8, 9, 20, 33, 80])
def test_packed_algebra_matches_lapack(rank):
    rng = np.random.default_rng(rank)
    factor, vector = rng.normal(size=(rank, rank + 3)), rng.normal(size=rank)
    matrix = 1e4 * factor @ factor.T
    inverse, image = np.empty(rank * (rank + 1) // 2), np.empty(rank)
    log_det = invert(pack(matrix), inverse, rank, workspace(rank))
    multiply(pack(matrix), vector, image)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(unpack(inverse, rank) @ matrix, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(image, matrix @ vector)


def test_an_indefinite_matrix_is_reported():
    assert np.isnan(invert(np.array([1.0, 2.0, 1.0]), np.empty(3), 2, workspace(2)))


@pytest.mark.slow
def test_the_kernel_runs_with_nowhere_to_keep_its_cache():
    # Root can write anywhere, so leave Numba only a cache locator that never applies.
    program = "from model_core.kernel.compiler import exp; print(exp(0.0), exp.stats.cache_path)"
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["1.0", "None"], done.stderr


@pytest.mark.parametrize("rows", [1, 3, 19, 20])
@pytest.mark.parametrize("inner", [1, 8, 23])
def test_products_match_numpy(rows, inner):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(rows, inner)), rng.normal(size=(inner, 37))
    np.testing.assert_allclose(product(left, right, np.ones((rows, 37))), left @ right, atol=1e-12)
