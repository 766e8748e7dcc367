"""The two factor models that the paper compares with. As there, they see the labelled rows only.

Each estimates a p × (r + 2) matrix of coefficients and its own loadings. Projected on the true V,
those give a B and a Λ, so that both can be scored as SCORE is.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.peers import ask_peer
from model_core import Theta
from model_core.datatypes import Array

_LEAST_RATE = 0.1
# On counts in the millions, pyPLNmodels' default of 400 stops while the ELBO still climbs fast.
_PCA_STEPS = 6000


def two_step_svd(counts: Array, design: Array, rank: int) -> tuple[Array, Array]:
    """Zhang, Chen and Li (2020), with a log link: denoise, take logs, and decompose again."""
    left, values, right = np.linalg.svd(counts, full_matrices=False)
    kept = rank + design.shape[1]
    log_rates = np.log(np.maximum(left[:, :kept] * values[:kept] @ right[:kept], _LEAST_RATE))
    coefficients = np.linalg.lstsq(design, log_rates)[0]
    _, values, right = np.linalg.svd(log_rates - design @ coefficients, full_matrices=False)
    return coefficients, right[:rank].T * values[:rank] / np.sqrt(len(counts))


def poisson_pca(counts: Array, design: Array, rank: int) -> tuple[Array, Array]:
    """Chiquet, Mariadassou and Robin (2018). pyPLNmodels adds the constant itself."""
    seen = counts.sum(axis=0) > 0
    fitted = ask_peer(
        "pln_pca", counts=counts[:, seen], covariates=design[:, 1:], rank=rank, steps=_PCA_STEPS
    )
    coefficients, loadings = np.zeros((design.shape[1], len(seen))), np.zeros((len(seen), rank))
    coefficients[:, seen] = fitted["coefficients"]
    loadings[seen] = fitted["loadings"]
    return coefficients, loadings


FACTOR_MODELS = {"two-step SVD": two_step_svd, "Poisson PCA": poisson_pca}


def as_theta(name: str, counts: Array, covariates: Array, labels: Array, basis: Array) -> Theta:
    design, rank = np.column_stack([np.ones(len(labels)), covariates, labels]), basis.shape[1]
    coefficients, loadings = FACTOR_MODELS[name](counts.astype(float), design, rank)
    projection, prior = np.linalg.pinv(basis), LogisticRegression().fit(covariates, labels)
    covariance = (projection @ loadings) @ (projection @ loadings).T
    # Fewer labels than dimensions, or a factor that was missed, would leave it singular.
    covariance += 0.01 * np.trace(covariance) / rank * np.eye(rank)
    return Theta(projection @ coefficients.T, covariance, np.r_[prior.intercept_, prior.coef_[0]])
