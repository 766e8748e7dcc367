"""Logistic regression with a Gaussian prior, by Newton's method."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import expit

from model_core.records import Array


@dataclass(frozen=True)
class LogisticFit:
    """The posterior mode, and the Laplace approximation of the log evidence."""

    weights: Array
    log_evidence: float


def fit_logistic(
    features: Array, moments: Array, precision: Array, offset: Array | float = 0.0
) -> LogisticFit:
    """Fit under the prior N(0, diag(1 / precision)).

    The outcomes enter only through `moments`, Σ y_i features_i, so they may be fractions.
    """

    def objective(weights: Array) -> float:
        partition = np.logaddexp(0, offset + features @ weights).sum()
        return float(moments @ weights - partition - 0.5 * precision @ weights**2)

    weights = np.zeros(features.shape[1])
    value = objective(weights)
    for _ in range(100):
        fitted = expit(offset + features @ weights)
        gradient = moments - fitted @ features - precision * weights
        hessian = (features.T * (fitted * (1 - fitted))) @ features + np.diag(precision)
        scale = np.sqrt(hessian.diagonal())
        # The jitter keeps duplicated columns solvable whatever their units.
        balanced = hessian / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
        factor = linalg.cho_factor(balanced, check_finite=False)
        step = linalg.cho_solve(factor, gradient / scale, check_finite=False) / scale
        if gradient @ step < 1e-9:
            weights = weights + step
            break
        while (trial := objective(weights + step)) < value and np.abs(step).max() > 1e-12:
            step /= 2
        weights, value = weights + step, trial
    occam = 0.5 * np.log(precision).sum() - np.log(factor[0].diagonal() * scale).sum()
    return LogisticFit(weights, value + float(occam))
