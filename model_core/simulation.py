"""Simulate cohorts: the one in the paper's study, and one that resembles an EHR extract."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from model_core.datatypes import Array, InputError, Theta


@dataclass(frozen=True)
class Simulation:
    """A cohort drawn from the SCORE model, with the true values that generated it.

    Attributes
    ----------
    counts : ndarray of shape (n, p)
        The code counts.
    covariates : ndarray of shape (n, 1)
        The single covariate.
    labels : ndarray of shape (n,)
        1 for a case, 0 for a control and -1 for an unlabelled row.
    true_labels : ndarray of shape (n,)
        The class of every row.
    true_embedding : ndarray of shape (n, q)
        Each row's latent vector ξ.
    basis : ndarray of shape (p, q)
        The basis V.
    theta : Theta
        The true parameters.
    """

    counts: Array
    covariates: Array
    labels: Array
    true_labels: Array
    true_embedding: Array
    basis: Array
    theta: Theta


@dataclass(frozen=True)
class SimulatedEhr:
    """A simulated cohort that resembles an EHR extract.

    Attributes
    ----------
    counts : sparse array of shape (n, p)
        The code counts.
    codes : list of str
        The name of each code.
    covariates : ndarray of shape (n, 3)
        Age, sex and healthcare utilisation.
    covariate_names : list of str
        The name of each covariate.
    labels : ndarray of shape (n,)
        1 for a case, 0 for a control and -1 for an unlabelled row.
    true_labels : ndarray of shape (n,)
        The class of every row.
    anchors : list of str
        The two diagnosis codes for heart failure.
    """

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
    """Draw a cohort from the paper's simulation study.

    Parameters
    ----------
    n_patients : int, default=5000
        The number of rows.
    n_labelled : int, default=100
        The number of rows, counted from the first, that keep their labels.
    n_codes : int, default=400
        The number of codes.
    rank : int, default=20
        The number of latent dimensions.
    setting : {"text", "script"}, default="text"
        `text` follows the paper's description. `script` follows its authors' code, in which V has
        unit-norm columns, U = log(10 Poisson(2) + 1) and P(Y = 1) = 0.4.
    hidden_class : float, default=0.0
        The effect of an unobserved Bernoulli(0.4) variable on every latent dimension. A weak
        effect is 0.2 and a strong one is 0.6.
    zero_inflation : float, default=0.0
        The probability that a count is replaced by zero.
    offset : float, default=0.0
        Added to every log rate. A negative value gives sparse counts.
    seed : int, default=0
        The seed for all random numbers.

    Returns
    -------
    Simulation
        The cohort and the true values.

    Examples
    --------
    >>> from model_core import simulate
    >>> cohort = simulate(n_patients=200, n_labelled=50, n_codes=30, rank=3)
    >>> cohort.counts.shape, int((cohort.labels != -1).sum())
    ((200, 30), 50)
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
    labels = _keep_first_labels(truth, n_labelled)
    return Simulation(counts, covariate[:, None], labels, truth, embedding, basis, theta)


def _autoregressive_directions(n_codes: int, rank: int) -> Array:
    """Return the leading eigenvectors of (0.5^|i-j|), with signs that do not depend on LAPACK."""
    _, vectors = linalg.eigh(
        linalg.toeplitz(0.5 ** np.arange(n_codes)), subset_by_index=(n_codes - rank, n_codes - 1)
    )
    vectors = vectors[:, ::-1]
    return np.ascontiguousarray(vectors * np.sign(vectors[0]))


def _keep_first_labels(truth: Array, n_labelled: int) -> Array:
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
    """Simulate a heart-failure cohort.

    Eight codes are directly related to heart failure. Another 200 are correlated through
    unobserved illnesses.

    Parameters
    ----------
    n_patients : int, default=3000
        The number of rows.
    n_labelled : int, default=100
        The number of rows, counted from the first, that keep their labels.
    seed : int, default=0
        The seed for all random numbers.

    Returns
    -------
    SimulatedEhr
        The cohort and its true labels.

    Examples
    --------
    >>> from model_core import simulate_ehr
    >>> ehr = simulate_ehr(n_patients=200)
    >>> ehr.counts.shape, ehr.anchors
    ((200, 208), ['PheCode:428.1', 'PheCode:428.2'])
    """
    rng = np.random.default_rng(seed)
    n_other, n_illnesses = 200, 8
    age = np.clip(rng.normal(64, 15, n_patients), 18, 95).round()
    female = rng.binomial(1, 0.5, n_patients)
    utilization = 1 + rng.negative_binomial(2, 0.35, n_patients)
    log_utilization = np.log(utilization / 4)
    truth = rng.binomial(1, expit(-1.2 + 0.035 * (age - 64) - 0.2 * female + 0.3 * log_utilization))

    illnesses = rng.standard_normal((n_patients, n_illnesses))
    illnesses[:, 0] += 0.8 * truth
    loadings = rng.gamma(4, 0.2, (n_other, n_illnesses))
    loadings *= rng.random(loadings.shape) < 0.15
    other = rng.normal(-3.3, 0.9, n_other) + illnesses @ loadings.T
    baseline, effect = np.array(list(_HEART_FAILURE_CODES.values())).T
    related = baseline + np.outer(truth, effect) + 0.4 * illnesses[:, :1]
    related += rng.normal(0, 0.6, related.shape)
    counts = rng.poisson(np.exp(np.hstack([related, other]) + 0.6 * log_utilization[:, None]))

    codes = [*_HEART_FAILURE_CODES, *(f"SIM:{number:03d}" for number in range(n_other))]
    return SimulatedEhr(
        counts=sparse.csr_array(counts),
        codes=codes,
        covariates=np.column_stack([age, female, utilization]).astype(float),
        covariate_names=["age", "female", "utilization"],
        labels=_keep_first_labels(truth, n_labelled),
        true_labels=truth,
        anchors=codes[:2],
    )
