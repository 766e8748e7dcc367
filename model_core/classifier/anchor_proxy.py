"""Predict membership of a group, such as patients with an anchor, from the rest of the record."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from model_core.classifier.detach_anchors import AnchoredData
from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array
from model_core.latent.input_transforms import code_weights
from model_core.scoring.anchor_terms import PROXY_LIMIT

_FOLDS = 4
# A code's association with the group is discounted by this many patients, so that the proxy
# cannot recognise an individual patient by a rare code.
_DISCOUNT = 1.5
# A code whose association has this z-score gets half of the maximum prior variance.
_CLEAR_ASSOCIATION = 5.0


@dataclass(frozen=True)
class Proxy:
    """A linear score, x · `weights` - `centre`, with mean 0 and variance 1 outside the group."""

    weights: Array
    centre: float


def fit_proxy(values: sparse.csr_array, in_group: Array, sds: Array, usable: Array) -> Proxy:
    """Fit a heavily penalised ridge regression of `in_group` on the `usable` codes.

    `sds` are the codes' standard deviations.
    """
    n_rows, target = len(in_group), in_group - in_group.mean()
    excess = target @ values
    discounted = np.where(excess > 0, np.maximum(excess - _DISCOUNT, 0), excess)
    z_squared = discounted**2 / (n_rows * target.var() * sds**2 + 1e-12)
    scales = usable * code_weights(sds)
    scales *= np.sqrt((z_squared + 1) / (z_squared + _CLEAR_ASSOCIATION**2))
    variances = (sds * scales) ** 2
    if variances.sum() < 1e-12 or not target.any():
        return Proxy(np.zeros(len(sds)), 0.0)
    # The penalty scales with a weighted mean of the variances, so many rare codes cannot lower it.
    penalty = PRIORS.ridge * (variances @ variances) / variances.sum()
    by_code = values.T
    means = by_code @ np.ones(n_rows) / n_rows

    def normal_equations(slopes: Array) -> Array:
        on_codes = scales * slopes
        product = by_code @ (values @ on_codes) / n_rows - means * (means @ on_codes)
        return np.asarray(scales * product + penalty * slopes)

    system = LinearOperator((len(sds), len(sds)), normal_equations, dtype=float)
    weights = scales * cg(system, scales * excess / n_rows, rtol=1e-6)[0]
    predicted = values @ weights
    spread = max(predicted[~in_group].std(), 0.1 * predicted.std(), 1e-9)
    return Proxy(weights / spread, float(predicted[~in_group].mean() / spread))


def proxy_reliability(
    values: sparse.csr_array, in_group: Array, sds: Array, usable: Array, seed: int
) -> float:
    """Return how well the proxy separates the groups among held-out patients, from 0 to 1.

    Codes that predict the anchors only weakly may reflect coding habits instead of the phenotype.
    """
    if in_group.sum() < _FOLDS or (~in_group).sum() < _FOLDS:
        return 1.0
    folds, predicted = np.empty(len(in_group), dtype=int), np.empty(len(in_group))
    shuffled = np.random.default_rng(seed).random(len(in_group))
    folds[np.lexsort((shuffled, in_group))] = np.arange(len(in_group)) % _FOLDS
    for held_out in (folds == fold for fold in range(_FOLDS)):
        proxy = fit_proxy(values[~held_out], in_group[~held_out], sds, usable)
        predicted[held_out] = np.tanh(
            (values[held_out] @ proxy.weights - proxy.centre) / PROXY_LIMIT
        )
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
