"""Give the model without y the class effect B_Y, and the b, that yield wanted log-odds.

To first order, moving the log rates by β + VΛw between the classes adds β · (x - a) + w · m to
the log-odds, where a and m are a patient's expected counts and posterior mean without y. The
regression wants β · x. For most codes w makes up the difference, since a is nearly linear in m.
The few for which it cannot are detached from the shared factors, which makes their a a constant.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from model_core.counts import dense
from model_core.fitting.guarded.background import Background, Inference
from model_core.model import gva
from model_core.model.fitted import Model
from model_core.options import Options
from model_core.records import Array, Theta

_MAX_DETACHED = 12
_TOLERATED_ERROR = 0.03  # in log-odds, from any one code
_ANCHOR_VARIANCE = 0.25
# Next to none: the last column is there to carry the class effect, not to vary within a class.
_SPARE_VARIANCE = 0.01
_PRIOR_ROWS = 200


class ClassEffect:
    """Builds models whose log-odds are matched on the `reference` rows."""

    def __init__(self, background: Background, reference: Array, options: Options) -> None:
        self._background, self._reference, self._options = background, reference, options
        inferred = background.infer(reference)
        rates = _rates(background.model, inferred)
        linear = inferred.latent @ (linalg.pinv(inferred.latent, rtol=1e-9) @ rates)
        self._curvature = (rates - linear).std(axis=0)
        self._curvature[list(options.anchors)] = 0

    def matching(self, log_odds: Array, on_counts: Array) -> Model:
        """The model closest to the reference rows' `log_odds`, of which β is `on_counts`."""
        errors = np.abs(on_counts) * self._curvature
        worst = np.argsort(-errors, kind="stable")[:_MAX_DETACHED]
        detached = worst[errors[worst] > _TOLERATED_ERROR]
        model = self._detach(detached)

        inferred = self._background.infer(self._reference, model)
        values = self._background.values[self._reference]
        rest = log_odds - (values @ on_counts - _rates(model, inferred) @ on_counts)
        features = np.hstack([inferred.latent, dense(values[:, detached])])
        width, covariance = inferred.design.shape[1], model.theta.Lambda
        penalty = 0.01 * linalg.block_diag(0, np.eye(width - 1), covariance, np.eye(len(detached)))
        fitted = np.linalg.solve(features.T @ features + penalty, features.T @ rest)
        b, on_means, on_detached = np.split(fitted, [width, width + len(covariance)])

        effect = on_counts + model.loadings.basis @ (covariance @ on_means)
        effect[detached] += on_detached
        return self._match_prior(self._split_classes(model, effect), b, log_odds)

    def _detach(self, codes: Array) -> Model:
        """Take `codes` off the factors, and free the anchors' own columns from the others.

        For the remaining codes this is the marginal of the fitted model, so nothing is refitted.
        """
        model = self._background.model
        basis, coefficients = model.loadings.basis.copy(), model.theta.B.copy()
        basis[codes] = 0
        count = len(self._options.anchors)
        coefficients[:count] = 0
        covariance = linalg.block_diag(
            _ANCHOR_VARIANCE * np.eye(count), model.theta.Lambda[count:, count:]
        )
        loadings = replace(model.loadings, basis=basis)
        return replace(
            model, loadings=loadings, theta=Theta(coefficients, covariance, model.theta.b)
        )

    def _split_classes(self, model: Model, effect: Array) -> Model:
        """Put the classes `effect` apart in log rate; what V cannot express is its last column."""
        basis, theta = model.loadings.basis, model.theta
        # A detached code may leave a direction of V nearly empty, which must not be leant on.
        shift = linalg.pinv(basis, atol=0.3 * self._background.spare_column) @ effect
        if self._background.spare_column:
            complement = effect - basis @ shift
            length = linalg.norm(complement)
            basis, shift = (
                np.column_stack([basis, complement / (length + 1e-300)]),
                np.r_[shift, length],
            )
            covariance = linalg.block_diag(theta.Lambda, _SPARE_VARIANCE)
            theta = Theta(np.pad(theta.B, ((0, 1), (0, 0))), covariance, theta.b)
        # Half each way, whatever the prevalence: the second-order terms of Q_1 - Q_0 then cancel.
        theta = theta.with_class_effect(shift)
        bound = self._options.coefficient_bound(basis, self._background.everyone.design)
        if bound is not None:
            theta = replace(theta, B=bound.project(theta.B, np.eye(theta.B.shape[1]), theta.Lambda))
        loadings = self._options.loadings(basis, model.loadings.offset)
        return replace(model, loadings=loadings, theta=theta)

    def _match_prior(self, model: Model, b: Array, log_odds: Array) -> Model:
        """Move b's intercept by what the two ELBOs, solved in full, miss on average."""
        stride = max(len(self._reference) // _PRIOR_ROWS, 1)
        sample = self._background.shard(self._reference[::stride], model)
        served = model.solve(sample.totals, sample.design)[0].log_ratios + sample.design @ b
        b = np.r_[b[0] + np.mean(log_odds[::stride] - served), b[1:]]
        return replace(model, theta=replace(model.theta, b=b))


def _rates(model: Model, inferred: Inference) -> Array:
    solved = inferred.solved
    return gva.expected_counts(model.constants, solved.means[0], solved.covariances[0])
