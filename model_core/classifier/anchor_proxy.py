"""Predict a marked group of patients, such as those with an anchor, from the rest of the record."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array
from model_core.latent.transforms import TransformedData, code_weights
from model_core.scoring.anchor_terms import PROXY_LIMIT

_FOLDS = 4
# A code's association with the group is discounted by this many patients, so that the proxy
# cannot recognise one marked patient by a rare code.
_DISCOUNT = 1.5
# A code whose association has this z-score gets half of the prior variance of a certain one.
_CLEAR_ASSOCIATION = 5.0
# A covariate that follows the size of the record this closely measures care, not illness.
_LIKE_UTILISATION = 0.5


@dataclass(frozen=True)
class Proxy:
    """x · `weights` - `centre` has mean 0 and variance 1 among the unmarked patients."""

    weights: Array
    centre: float


def fit_proxy(values: sparse.csr_array, marked: Array, sds: Array, usable: Array) -> Proxy:
    """A strong ridge regression of `marked` on the `usable` codes, whose spreads are `sds`."""
    n_rows, target = len(marked), marked - marked.mean()
    excess = target @ values
    discounted = np.where(excess > 0, np.maximum(excess - _DISCOUNT, 0), excess)
    z_squared = discounted**2 / (n_rows * target.var() * sds**2 + 1e-12)
    scales = usable * code_weights(sds)
    scales *= np.sqrt((z_squared + 1) / (z_squared + _CLEAR_ASSOCIATION**2))
    variances = (sds * scales) ** 2
    if variances.sum() < 1e-12 or not target.any():
        return Proxy(np.zeros(len(sds)), 0.0)
    # The variance of a typical code, as no number of rare ones can lower it.
    penalty = PRIORS.ridge * (variances @ variances) / variances.sum()
    means, by_code = values.sum(axis=0) / n_rows, values.T

    def normal_equations(slopes: Array) -> Array:
        on_codes = scales * slopes
        product = by_code @ (values @ on_codes) / n_rows - means * (means @ on_codes)
        return np.asarray(scales * product + penalty * slopes)

    system = LinearOperator((len(sds), len(sds)), normal_equations, dtype=float)
    weights = scales * cg(system, scales * excess / n_rows, rtol=1e-6)[0]
    predicted = values @ weights
    spread = max(predicted[~marked].std(), 0.1 * predicted.std(), 1e-9)
    return Proxy(weights / spread, float(predicted[~marked].mean() / spread))


def proxy_reliability(
    values: sparse.csr_array, marked: Array, sds: Array, usable: Array, seed: int
) -> float:
    """From 0 to 1: how clearly the proxy separates the groups among patients it was not fitted to.

    Codes that hardly predict the anchors are as likely to show coding habits as the phenotype.
    """
    if marked.sum() < _FOLDS or (~marked).sum() < _FOLDS:
        return 1.0
    folds, predicted = np.empty(len(marked), dtype=int), np.empty(len(marked))
    shuffled = np.random.default_rng(seed).random(len(marked))
    folds[np.lexsort((shuffled, marked))] = np.arange(len(marked)) % _FOLDS
    for held_out in (folds == fold for fold in range(_FOLDS)):
        proxy = fit_proxy(values[~held_out], marked[~held_out], sds, usable)
        predicted[held_out] = np.tanh(
            (values[held_out] @ proxy.weights - proxy.centre) / PROXY_LIMIT
        )
    others = predicted[~marked]
    measured = (predicted[marked].mean() - others.mean()) / (others.std() + 1e-9)
    usual = PRIORS.usual_separation
    separation = np.average([measured, usual.mean], weights=[marked.sum(), usual.sd**-2])
    return float(np.interp(separation, PRIORS.proxy_separation, (0, 1)))


def predict_from_covariates(data: TransformedData, marked: Array) -> Array:
    """The part of a regression on (1, u) that is not utilisation's, at about unit scale."""
    design, sizes = data.design, np.log1p(data.values.sum(axis=1))
    slopes = np.linalg.lstsq(design.T @ design, marked @ design, rcond=1e-9)[0]
    follows_size = np.abs((sizes - sizes.mean()) @ design) / (len(sizes) * sizes.std() + 1e-12)
    slopes[follows_size > _LIKE_UTILISATION] = slopes[0] = 0
    return np.asarray(slopes / max((design @ slopes).std(), 0.05 * marked.std() + 1e-12))
