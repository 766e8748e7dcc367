"""Convert a regression's log-odds into the SCORE parameters β, B_Y and b.

To first order, a difference of β + VΛw between the classes' log rates adds β · (x - a) + w · m to
the log-odds. Here a and m are a patient's expected counts and posterior mean in the model without
y. The regression has β · x instead. For most codes w can make up the difference, because a is
nearly linear in m. The few other codes are detached from the shared factors, which makes their a
constant.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from model_core.classifier.anchor_score import AnchorWeights
from model_core.classifier.anchored_latent_model import AnchoredData, AnchoredLatentModel
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.latent.latent_model import Inference
from model_core.scoring import variational_approximation
from model_core.scoring.anchor_terms import AnchorTerms
from model_core.scoring.fitted_model import FittedModel

_MAX_DETACHED = 12
_TOLERATED_ERROR = 0.03  # in log-odds, from any one code
_PRIOR_ROWS = 200


class ClassEffect:
    """Builds SCORE models that reproduce given log-odds on the `reference` rows."""

    def __init__(
        self,
        latent: AnchoredLatentModel,
        reference: Array,
        inferred: Inference,
        options: FitOptions,
    ) -> None:
        self._latent, self._reference, self._options = latent, reference, options
        self._values, self._inferred = latent.data.values[reference], inferred
        loadings, rates = latent.model.loadings, _rates(latent.model, inferred)
        linear = inferred.latent @ (linalg.pinv(inferred.latent, rtol=1e-9) @ rates)
        pool_errors = (rates - linear).std(axis=0) / np.exp(latent.model.constants.offset)
        self._curvature = pool_errors[loadings.pool_of_code] * np.exp(loadings.offset)
        # The folds of a cross-validation mostly detach the same codes.
        self._detached = lru_cache(maxsize=8)(self._detach)

    def build_model(
        self, log_odds: Array, on_counts: Array, terms: AnchorTerms | None
    ) -> FittedModel:
        """Return the model that best reproduces the reference rows' `log_odds`.

        The weights `on_counts` are represented by β, and the anchor `terms` enter the prior
        exactly.
        """
        if terms is not None:
            log_odds = log_odds - terms.log_odds(self._values)
        errors = np.abs(on_counts) * self._curvature
        worst = np.argsort(-errors, kind="stable")[:_MAX_DETACHED]
        model, inferred, rates = self._detached(frozenset(worst[errors[worst] > _TOLERATED_ERROR]))

        loadings, width = model.loadings, inferred.design.shape[1]
        rate_increases = loadings.pooled(np.exp(loadings.offset) * 2 * np.sinh(on_counts / 2))
        remainder = (
            log_odds
            - self._values @ on_counts
            + rates @ (rate_increases / np.exp(model.constants.offset))
        )
        features, covariance = inferred.latent, model.theta.Lambda
        penalty = 0.01 * linalg.block_diag(0, np.eye(width - 1), covariance)
        fitted = np.linalg.solve(features.T @ features + penalty, features.T @ remainder)
        model = _split_classes(
            model, on_counts, covariance @ fitted[width:], self._latent.data, self._options
        )
        return replace(self._match_prior(model, fitted[:width], log_odds), anchor_terms=terms)

    def _detach(self, codes: frozenset[int]) -> tuple[FittedModel, Inference, Array]:
        model, inferred = self._latent.model, self._inferred
        if codes:
            model = replace(model, loadings=model.loadings.without(codes))
            inferred = self._latent.infer(self._reference, model)
        return model, inferred, _rates(model, inferred)

    def _match_prior(self, model: FittedModel, b: Array, log_odds: Array) -> FittedModel:
        """Correct the intercept of b by the mean error of the model's exact log-odds."""
        subsample = slice(None, None, max(len(self._reference) // _PRIOR_ROWS, 1))
        model = replace(model, theta=replace(model.theta, b=b))
        design = self._latent.data.design[self._reference[subsample]]
        return model.shifted(
            np.mean(log_odds[subsample] - model.solve(self._values[subsample], design)[1])
        )


def closed_form_model(
    latent: AnchoredLatentModel, score: AnchorWeights, options: FitOptions
) -> FittedModel | None:
    """Return the model whose log-odds equal the score, or None if it weights any attached code.

    A detached code's expected count is constant, so no patient's problem needs to be solved.
    """
    loadings, weighted = latent.model.loadings, np.flatnonzero(score.on_codes)
    if not np.isin(weighted, options.anchors).all():
        return None
    no_shift = np.zeros(loadings.rank)
    model = _split_classes(latent.model, score.on_codes, no_shift, latent.data, options)
    model = replace(model, theta=replace(model.theta, b=score.on_design), anchor_terms=score.terms)
    return model.shifted(np.exp(loadings.offset) @ (2 * np.sinh(score.on_codes / 2)))


def _split_classes(
    model: FittedModel, on_counts: Array, shift: Array, data: AnchoredData, options: FitOptions
) -> FittedModel:
    """Separate the classes' log rates. B_Y is the part that V can express, and β the rest."""
    loadings = model.loadings
    # Detaching a code can leave a direction of V nearly empty. The tolerance ignores it.
    inverse = linalg.pinvh(loadings.basis.T @ loadings.basis, atol=0.1)
    within = inverse @ (on_counts @ loadings.basis)
    # Each class moves by half, whatever the prevalence, so that the second-order terms of Q_1 -
    # Q_0 cancel.
    theta = model.theta.with_class_effect(shift + within)
    bound = options.coefficient_bound(loadings.basis, data.design)
    if bound is not None:
        theta = replace(theta, B=bound.project(theta.B, np.eye(theta.B.shape[1]), theta.Lambda))
    if (allows_class_effect := data.allows_class_effect).any():
        code_effects = on_counts - loadings.basis @ within
        if bound is not None:
            code_effects *= allows_class_effect
        loadings = replace(
            loadings, offset=loadings.offset - code_effects / 2, code_effects=code_effects
        )
    return replace(model, loadings=loadings, theta=theta)


def _rates(model: FittedModel, inferred: Inference) -> Array:
    solved = inferred.solved
    return variational_approximation.expected_counts(
        model.constants, solved.means[0], solved.covariances[0]
    )
