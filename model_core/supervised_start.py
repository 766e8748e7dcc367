"""From the model without y and some labels to a whole SCORE model, with no EM."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from model_core.background import Background
from model_core.expectation import Shard
from model_core.kernel import gibbs
from model_core.model import Model
from model_core.predictors import Predictors
from model_core.records import Array, Theta
from model_core.training import Options

SWEEPS = 2000
_MATCHED_ROWS = 200
# Next to none: the column is there to carry the class effect, not to vary within a class.
_SPARE_VARIANCE = 0.01


def fit_start(
    background: Background, predictors: Predictors, features: Array, labels: Array, options: Options
) -> Model:
    """Regress `labels` on their rows' `features`, and build the model with those log-odds."""
    weights = _posterior_weights(predictors, features, labels, options.seed)
    model = _with_class_effect(background, predictors.log_rate_effect(weights), options)
    bound = options.coefficient_bound(model.loadings.basis, background.everyone.design)
    if bound is not None:
        gram = np.eye(model.theta.B.shape[1])
        within = bound.project(model.theta.B, gram, model.theta.Lambda)
        model = replace(model, theta=replace(model.theta, B=within))

    # b makes up what the two ELBOs leave of the regression's log-odds.
    stride = max(len(predictors.reference) // _MATCHED_ROWS, 1)
    sample = shard_for(model, background, predictors.reference[::stride])
    gaps = (
        predictors.of_reference[::stride] @ weights - model.solve(sample.totals, sample.design)[1]
    )
    b = _match_prior(sample.design, gaps, predictors.covariate_weights(weights))
    return replace(model, theta=replace(model.theta, b=b))


def _match_prior(design: Array, gaps: Array, first_order: Array) -> Array:
    """Least squares, held near the first-order value where the sample says little."""
    ridge = design.T @ design + 10 * np.diag(np.r_[0, np.ones(design.shape[1] - 1)])
    return first_order + linalg.solve(ridge, design.T @ (gaps - design @ first_order))


def shard_for(model: Model, background: Background, rows: Array) -> Shard:
    totals = background.values[rows] @ model.loadings.basis
    return replace(background.everyone.take(rows), totals=totals)


def _posterior_weights(predictors: Predictors, features: Array, labels: Array, seed: int) -> Array:
    """The posterior mean, shrunk so that it gives about the posterior's mean probability."""
    centre = np.r_[0, features.mean(axis=0)[1:]]
    # More labels make a sweep dearer and the posterior narrower, so fewer sweeps do.
    sweeps = int(np.clip(1e9 / features.size, 300, SWEEPS))
    weights, draws = gibbs.sample(
        np.ascontiguousarray((features - centre).T),
        2.0 * labels - 1,
        predictors.prior,
        sweeps,
        np.random.default_rng(seed),
    )
    doubt = ((predictors.of_reference[:500] - centre) @ draws.T).var(axis=1).mean()
    weights[0] -= centre @ weights
    return np.asarray(weights / np.sqrt(1 + doubt / gibbs.NOISE_SD**2))


def _with_class_effect(background: Background, effect: Array, options: Options) -> Model:
    """Put the classes `effect` apart in log rate. What V cannot express becomes its last column."""
    model = background.model
    basis, theta = model.loadings.basis, model.theta
    if background.spare_column:
        complement = effect - basis @ (basis.T @ effect)
        if linalg.norm(complement) > 1e-9:
            basis = np.column_stack([basis, complement / linalg.norm(complement)])
            covariance = linalg.block_diag(theta.Lambda, _SPARE_VARIANCE)
            theta = Theta(np.pad(theta.B, ((0, 1), (0, 0))), covariance, theta.b)
    # Half each way, whatever the prevalence: the second-order terms of Q_1 - Q_0 then cancel.
    theta = theta.with_class_effect(linalg.lstsq(basis, effect)[0])
    return replace(model, loadings=options.loadings(basis, model.loadings.offset), theta=theta)
