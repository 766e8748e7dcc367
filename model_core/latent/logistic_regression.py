"""Logistic regression with a Gaussian prior, fitted from sufficient statistics."""

import numpy as np
from scipy.special import expit

from model_core.datatypes import Array


def fit_logistic(
    features: Array, row_weights: Array, moments: Array, precision: Array, offset: Array
) -> Array:
    """Return the posterior mode under the prior N(0, diag(1 / precision)), by Newton's method.

    The outcomes may be fractional. They enter only through `moments`, Σ weight_i y_i features_i,
    because the shards return only that sum.
    """

    def objective(weights: Array) -> float:
        partition = row_weights @ np.logaddexp(0, offset + features @ weights)
        return float(moments @ weights - partition - 0.5 * precision @ weights**2)

    weights = np.zeros(features.shape[1])
    value = objective(weights)
    for _ in range(100):
        fitted = expit(offset + features @ weights)
        gradient = moments - (row_weights * fitted) @ features - precision * weights
        curvature = row_weights * fitted * (1 - fitted)
        hessian = (features.T * curvature) @ features + np.diag(precision)
        scale = np.sqrt(hessian.diagonal())
        # The jitter keeps duplicated columns solvable whatever their units.
        balanced = hessian / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
        step = np.linalg.solve(balanced, gradient / scale) / scale
        if gradient @ step < 1e-9 * len(features):
            return np.asarray(weights + step)
        while (trial := objective(weights + step)) < value and np.abs(step).max() > 1e-12:
            step /= 2
        weights, value = weights + step, trial
    return weights
