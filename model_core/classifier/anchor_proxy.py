"""Predict membership of a group, such as patients with an anchor, from the rest of the record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from model_core.classifier.anchored_latent_model import AnchoredData
from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array
from model_core.kernel.sparse_gram import gram_products
from model_core.latent.input_transforms import code_weights
from model_core.scoring.anchor_terms import PROXY_LIMIT

_FOLDS = 4
_TOLERANCE = 1e-6  # of the residual, relative to the right-hand side
_NO_VARIANCE = 1e-12
# A code's association with the group is discounted by this many patients, so that the proxy
# cannot recognise an individual patient by a rare code.
_DISCOUNT = 1.5
# A code whose association has this z-score gets half of the maximum prior variance.
_CLEAR_ASSOCIATION = 5.0


@dataclass(frozen=True)
class Proxy:
    """A linear score, x · `weights` - `centre`, with mean 0 and variance 1 outside the group.

    `reliability` is how well it separates the groups among held-out patients, from 0 to 1. Codes
    that predict the anchors only weakly may reflect coding habits instead of the phenotype.
    """

    weights: Array
    centre: float
    reliability: float


def fit_proxy(
    values: sparse.csr_array, in_group: Array, sds: Array, usable: Array, seed: int = 0
) -> Proxy:
    """Fit a heavily penalised ridge regression of `in_group` on the `usable` codes.

    `sds` are the codes' standard deviations. The folds that test it are fitted at the same time.
    """
    folds = np.empty(len(in_group), dtype=int)
    shuffled = np.random.default_rng(seed).random(len(in_group))
    folds[np.lexsort((shuffled, in_group))] = np.arange(len(in_group)) % _FOLDS
    is_tested = min(in_group.sum(), (~in_group).sum()) >= _FOLDS
    # Fit k leaves out fold k, and the last leaves out nothing.
    included = (folds[:, None] != np.arange(_FOLDS + 1)) | (not is_tested)
    weights = _ridge(values, in_group, included.astype(float), sds, usable)
    predicted = values @ weights
    spreads, centres = np.ones(_FOLDS + 1), np.zeros(_FOLDS + 1)
    for k in np.flatnonzero(weights.any(axis=0)):
        fitted, others = (predicted[included[:, k] & rows, k] for rows in (True, ~in_group))
        spreads[k] = max(others.std(), 0.1 * fitted.std(), 1e-9)
        centres[k] = others.mean() / spreads[k]
    held_out = predicted[np.arange(len(folds)), folds] / spreads[folds] - centres[folds]
    reliability = _reliability(held_out, in_group) if is_tested else 1.0
    return Proxy(weights[:, -1] / spreads[-1], float(centres[-1]), reliability)


def _ridge(
    values: sparse.csr_array, in_group: Array, included: Array, sds: Array, usable: Array
) -> Array:
    """Return the weights (p, k) of a regression on the rows that each column includes."""
    n_rows, sds = included.sum(axis=0), sds[:, None]
    shares = in_group @ included / n_rows
    means = values.T @ included / n_rows
    excess = values[in_group].T @ included[in_group] - n_rows * shares * means
    discounted = np.where(excess > 0, np.maximum(excess - _DISCOUNT, 0), excess)
    z_squared = discounted**2 / (n_rows * shares * (1 - shares) * sds**2 + 1e-12)
    scales = usable[:, None] * code_weights(sds)
    scales = scales * np.sqrt((z_squared + 1) / (z_squared + _CLEAR_ASSOCIATION**2))
    variances = (sds * scales) ** 2
    total = variances.sum(axis=0)
    # The penalty scales with a weighted mean of the variances, so many rare codes cannot lower it.
    penalty = PRIORS.ridge * _dots(variances, variances) / np.maximum(total, _NO_VARIANCE)

    def normal_equations(slopes: Array) -> Array:
        on_codes = scales * slopes
        product = gram_products(values, included, on_codes) / n_rows
        return np.asarray(scales * (product - means * _dots(means, on_codes)) + penalty * slopes)

    targets = scales * excess / n_rows * ((total >= _NO_VARIANCE) & (shares > 0) & (shares < 1))
    return np.asarray(scales * _conjugate_gradients(normal_equations, targets))


def _conjugate_gradients(multiply: Callable[[Array], Array], targets: Array) -> Array:
    """Solve a system for each column. Unlike with SciPy, they share each pass over the counts."""
    solutions, residuals, directions = np.zeros_like(targets), targets.copy(), targets.copy()
    sizes = _dots(targets, targets)
    limits = _TOLERANCE**2 * sizes
    for _ in range(10 * len(targets)):
        if not (is_active := sizes > limits).any():
            break
        products = multiply(directions)
        steps = is_active * sizes / np.where(is_active, _dots(directions, products), 1)
        solutions += steps * directions
        residuals -= steps * products
        previous, sizes = sizes, _dots(residuals, residuals)
        directions = residuals + is_active * sizes / np.where(is_active, previous, 1) * directions
    return solutions


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("jk,jk->k", left, right))


def _reliability(held_out: Array, in_group: Array) -> float:
    predicted = np.tanh(held_out / PROXY_LIMIT)
    others = predicted[~in_group]
    measured = (predicted[in_group].mean() - others.mean()) / (others.std() + 1e-9)
    usual = PRIORS.usual_separation
    separation = np.average([measured, usual.mean], weights=[in_group.sum(), usual.sd**-2])
    return float(np.interp(separation, PRIORS.proxy_separation, (0, 1)))


def predict_from_covariates(data: AnchoredData, in_group: Array) -> Array:
    """Regress `in_group` on (1, u), and return slopes whose prediction has about unit variance.

    The intercept, and the slopes of covariates that measure utilisation, are set to zero.
    """
    design = data.design
    slopes = np.linalg.lstsq(design.T @ design, in_group @ design, rcond=1e-9)[0]
    slopes[data.measures_utilisation] = slopes[0] = 0
    return np.asarray(slopes / max((design @ slopes).std(), 0.05 * in_group.std() + 1e-12))
