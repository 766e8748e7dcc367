"""The two factor models that the paper uses for comparison, fitted to the labelled rows only.

Each estimates a p × (r + 2) matrix of coefficients and its own loadings. Projecting these on the
true V gives a B and a Λ, so that both models can score patients in the same way as SCORE.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.peers import run_peer_cached
from model_core import Theta
from model_core.datatypes import Array

_MIN_RATE = 0.1
# On counts in the millions, pyPLNmodels' default of 400 steps stops far from convergence.
_PCA_STEPS = 6000


def two_step_svd(counts: Array, design: Array, rank: int) -> tuple[Array, Array]:
    """Fit the model of Zhang, Chen and Li (2020): denoise, take logs, and decompose again."""
    left, values, right = np.linalg.svd(counts, full_matrices=False)
    n_axes = rank + design.shape[1]
    log_rates = np.log(np.maximum(left[:, :n_axes] * values[:n_axes] @ right[:n_axes], _MIN_RATE))
    coefficients = np.linalg.lstsq(design, log_rates)[0]
    _, values, right = np.linalg.svd(log_rates - design @ coefficients, full_matrices=False)
    return coefficients, right[:rank].T * values[:rank] / np.sqrt(len(counts))


def poisson_pca(counts: Array, design: Array, rank: int) -> tuple[Array, Array]:
    """Fit the model of Chiquet, Mariadassou and Robin (2018). pyPLNmodels adds the intercept."""
    is_used = counts.sum(axis=0) > 0
    fitted = run_peer_cached(
        "pln_pca", counts=counts[:, is_used], covariates=design[:, 1:], rank=rank, steps=_PCA_STEPS
    )
    coefficients, loadings = (
        np.zeros((design.shape[1], len(is_used))),
        np.zeros((len(is_used), rank)),
    )
    coefficients[:, is_used] = fitted["coefficients"]
    loadings[is_used] = fitted["loadings"]
    return coefficients, loadings


FACTOR_MODELS = {"two-step SVD": two_step_svd, "Poisson PCA": poisson_pca}


def fit_theta(name: str, counts: Array, covariates: Array, labels: Array, basis: Array) -> Theta:
    design, rank = np.column_stack([np.ones(len(labels)), covariates, labels]), basis.shape[1]
    coefficients, loadings = FACTOR_MODELS[name](counts.astype(float), design, rank)
    projection, prior = np.linalg.pinv(basis), LogisticRegression().fit(covariates, labels)
    covariance = (projection @ loadings) @ (projection @ loadings).T
    # Fewer labels than dimensions, or a factor that was missed, would make the matrix singular.
    covariance += 0.01 * np.trace(covariance) / rank * np.eye(rank)
    return Theta(projection @ coefficients.T, covariance, np.r_[prior.intercept_, prior.coef_[0]])
