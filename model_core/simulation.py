"""Simulated cohorts: the paper's study, and one that looks like an EHR extract."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from model_core.datatypes import Array, InputError, Theta


@dataclass(frozen=True)
class Simulation:
    """A draw from the model, with the truth behind it. `labels` is -1 where unlabelled."""

    counts: Array
    covariates: Array
    labels: Array
    true_labels: Array
    true_embedding: Array
    basis: Array
    theta: Theta


@dataclass(frozen=True)
class SimulatedEhr:
    """Sparse counts of named codes, with age, sex and utilisation as covariates."""

    counts: sparse.csr_array
    codes: list[str]
    covariates: Array
    covariate_names: list[str]
    labels: Array
    true_labels: Array
    anchors: list[str]


def simulate(
    n_patients: int = 5000,
    n_labelled: int = 100,
    n_codes: int = 400,
    rank: int = 20,
    *,
    setting: Literal["text", "script"] = "text",
    hidden_class: float = 0.0,
    zero_inflation: float = 0.0,
    offset: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Draw from the paper's simulation; the first `n_labelled` rows keep their labels.

    `text` follows the paper's words. `script` follows its authors' code: unit-norm columns in V,
    U = log(10 Poisson(2) + 1) and P(Y = 1) = 0.4. `hidden_class` is the effect of an unobserved
    Bernoulli(0.4) on every latent dimension (weak: 0.2, strong: 0.6). `offset` is added to every
    log rate; a negative one gives sparse counts.
    """
    if setting not in ("text", "script"):
        raise InputError(f"setting must be 'text' or 'script', not {setting!r}")
    if not 0 < rank <= n_codes:
        raise InputError(f"rank must be between 1 and the number of codes ({n_codes})")
    rng = np.random.default_rng(seed)
    basis = _autoregressive_directions(n_codes, rank)
    covariate = rng.poisson(2.0, n_patients).astype(float)
    if setting == "text":
        basis *= np.sqrt(n_codes / rank)
        prior = np.array([-0.2, 0.5])
    else:
        covariate = np.log1p(10 * covariate)
        prior = np.array([np.log(0.4 / 0.6), 0.0])
    theta = Theta(
        B=np.tile([0.0, 0.2, 0.8], (rank, 1)),
        Lambda=4 * linalg.toeplitz(0.1 ** np.arange(rank)),
        b=prior,
    )
    truth = rng.binomial(1, expit(prior[0] + prior[1] * covariate))
    embedding = np.column_stack([np.ones(n_patients), covariate, truth]) @ theta.B.T
    embedding += rng.standard_normal((n_patients, rank)) @ linalg.cholesky(theta.Lambda)
    embedding += hidden_class * rng.binomial(1, 0.4, (n_patients, 1))
    counts = rng.poisson(np.exp(offset + embedding @ basis.T))
    if zero_inflation:
        counts[rng.random(counts.shape) < zero_inflation] = 0
    labels = _keep_first(truth, n_labelled)
    return Simulation(counts, covariate[:, None], labels, truth, embedding, basis, theta)


def _autoregressive_directions(n_codes: int, rank: int) -> Array:
    """Leading eigenvectors of (0.5^|i-j|), signed so that every LAPACK gives the same ones."""
    _, vectors = linalg.eigh(
        linalg.toeplitz(0.5 ** np.arange(n_codes)), subset_by_index=(n_codes - rank, n_codes - 1)
    )
    vectors = vectors[:, ::-1]
    return np.ascontiguousarray(vectors * np.sign(vectors[0]))


def _keep_first(truth: Array, n_labelled: int) -> Array:
    return np.where(np.arange(len(truth)) < n_labelled, truth, -1)


# code: (log rate without heart failure, log rate ratio with it)
_HEART_FAILURE_CODES = {
    "PheCode:428.1": (-2.8, 2.4),
    "PheCode:428.2": (-2.6, 2.5),
    "RXNORM:4603": (-1.8, 1.8),
    "RXNORM:20352": (-2.2, 1.3),
    "RXNORM:9997": (-2.8, 1.4),
    "LOINC:33762-6": (-1.9, 1.4),
    "PheCode:427.2": (-1.8, 0.8),
    "PheCode:401.1": (-0.5, 0.4),
}


def simulate_ehr(n_patients: int = 3000, n_labelled: int = 100, seed: int = 0) -> SimulatedEhr:
    """A simulated heart-failure cohort: a few telling codes among 200 that cluster by illness."""
    rng = np.random.default_rng(seed)
    n_other, n_illnesses = 200, 8
    age = np.clip(rng.normal(64, 15, n_patients), 18, 95).round()
    female = rng.binomial(1, 0.5, n_patients)
    utilization = 1 + rng.negative_binomial(2, 0.35, n_patients)
    contact = np.log(utilization / 4)
    truth = rng.binomial(1, expit(-1.2 + 0.035 * (age - 64) - 0.2 * female + 0.3 * contact))

    illnesses = rng.standard_normal((n_patients, n_illnesses))
    illnesses[:, 0] += 0.8 * truth
    loadings = rng.gamma(4, 0.2, (n_other, n_illnesses))
    loadings *= rng.random(loadings.shape) < 0.15
    other = rng.normal(-3.3, 0.9, n_other) + illnesses @ loadings.T
    baseline, effect = np.array(list(_HEART_FAILURE_CODES.values())).T
    telling = baseline + np.outer(truth, effect) + 0.4 * illnesses[:, :1]
    telling += rng.normal(0, 0.6, telling.shape)
    counts = rng.poisson(np.exp(np.hstack([telling, other]) + 0.6 * contact[:, None]))

    codes = [*_HEART_FAILURE_CODES, *(f"SIM:{number:03d}" for number in range(n_other))]
    return SimulatedEhr(
        counts=sparse.csr_array(counts),
        codes=codes,
        covariates=np.column_stack([age, female, utilization]).astype(float),
        covariate_names=["age", "female", "utilization"],
        labels=_keep_first(truth, n_labelled),
        true_labels=truth,
        anchors=codes[:2],
    )
