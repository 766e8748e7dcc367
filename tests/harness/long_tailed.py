"""A simulated cohort with a large vocabulary, for tests and benchmarks."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from model_core.datatypes import Array

ILLNESSES = 12


def simulate_long_tailed(
    n_patients: int, n_codes: int, seed: int = 0
) -> tuple[sparse.csr_array, Array, Array]:
    """Simulate counts, a covariate and true labels. Code 0 is an anchor.

    Each patient has a mix of illnesses, and each illness has its own Zipf distribution of codes.
    A patient has about 50 distinct codes, whatever the size of the vocabulary.
    """
    shared_rng, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    distributions = shared_rng.gamma(0.3, size=(ILLNESSES, n_codes - 1)) / np.arange(
        10, n_codes + 9
    )
    distributions /= distributions.sum(axis=1, keepdims=True)
    draws = next(
        k for k in range(50, 500) if (1 - np.exp(-k * distributions[:4].mean(axis=0))).sum() >= 50
    )
    mixes = rng.dirichlet(np.full(ILLNESSES, 0.4), n_patients)
    age = rng.standard_normal(n_patients)
    truth = rng.binomial(1, expit(-2.5 + 8 * mixes[:, 0] + 0.4 * age))
    by_illness = rng.poisson(draws * mixes)
    rows = [np.repeat(np.arange(n_patients), column) for column in by_illness.T]
    codes = [
        1 + rng.choice(n_codes - 1, len(patients), p=distribution)
        for patients, distribution in zip(rows, distributions, strict=True)
    ]
    rows.append(np.repeat(np.arange(n_patients), rng.poisson(0.05 + truth)))
    codes.append(np.zeros(len(rows[-1]), dtype=int))
    cells = np.concatenate(rows).astype(np.int32), np.concatenate(codes).astype(np.int32)
    counts = sparse.csr_array((np.ones(len(cells[0])), cells), (n_patients, n_codes))
    return counts, age[:, None], truth
