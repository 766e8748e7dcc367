"""Build a complete SCORE model from the latent model, the anchor score and labels, without EM."""

from dataclasses import dataclass

import numpy as np

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.anchor_trust import trust_in_anchors
from model_core.classifier.anchored_latent_model import AnchoredLatentModel
from model_core.classifier.predictors import PredictorRows, Predictors
from model_core.classifier.regression import regress
from model_core.classifier.regression_to_parameters import ClassEffect, closed_form_model
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.scoring.fitted_model import FittedModel
from model_core.validation.folds import sample_rows

# The sizes of the reference samples of patients without an anchor and with one.
_REFERENCE_ROWS, _ANCHORED_REFERENCE_ROWS = 1000, 400
# Between these two degrees of trust in the anchors, the two regressions are mixed.
_DISTRUST, _TRUST = 0.15, 0.7
# With few cases the anchors are kept, even if the labels contradict them.
_FEW_CASES, _ENOUGH_CASES = 3, 9


@dataclass(frozen=True)
class StartingFit:
    model: FittedModel
    reference: Array  # a sample of the cohort's rows, the same for every fold
    sorted_log_odds: Array  # of those rows, in increasing order


def model_without_labels(
    latent: AnchoredLatentModel, score: AnchorScore, options: FitOptions
) -> FittedModel:
    if model := closed_form_model(latent, score, options):
        return model
    return SupervisedStart(latent, score, np.zeros(0, dtype=int), options).without_labels(score)


class SupervisedStart:
    """Does the work that needs no labels once, so that `fit` can be repeated for each fold."""

    def __init__(
        self,
        latent: AnchoredLatentModel,
        score: AnchorScore | None,
        labelled: Array,
        options: FitOptions,
    ) -> None:
        self._score, self._labelled, self._seed = score, labelled, options.seed
        self._n_levels = options.n_levels
        anchored = score.anchored if score else np.zeros(len(latent.data.design), dtype=bool)
        self._reference = np.union1d(
            sample_rows(np.flatnonzero(~anchored), _REFERENCE_ROWS, options.seed),
            sample_rows(np.flatnonzero(anchored), _ANCHORED_REFERENCE_ROWS, options.seed),
        )
        inferred = latent.infer(self._reference)
        self._predictors = Predictors(latent, score, inferred)
        self._reference_predictors = self._predictors.of(self._reference, inferred)
        self._labelled_predictors = self._predictors.of(labelled, latent.infer(labelled))
        self._class_effect = ClassEffect(latent, self._reference, inferred, options)

    def without_labels(self, score: AnchorScore) -> FittedModel:
        log_odds = score.log_odds[self._reference]
        return self._class_effect.build_model(log_odds, score.on_codes, score.terms)

    def fit(self, rows: Array, levels: Array, sampling_weights: Array) -> StartingFit:
        """Regress the levels of any subset of the labelled rows, and build the matching model."""
        labels = np.minimum(levels, 1)
        trust = 0.0 if self._score is None else trust_in_anchors(self._score, rows, labels)
        charts = self._labelled_predictors.take(np.searchsorted(self._labelled, rows))
        share = self._share_of_trusting_fit(labels, trust)
        weights = self._regress(charts, levels, sampling_weights, share)
        log_odds = self._reference_predictors @ weights
        model = self._class_effect.build_model(
            log_odds,
            self._predictors.weights_on_counts(weights),
            self._predictors.anchor_terms(weights),
        )
        return StartingFit(model, self._reference, np.sort(log_odds))

    def _regress(
        self, charts: PredictorRows, levels: Array, sampling_weights: Array, share: float
    ) -> Array:
        """Mix two regressions. The one that trusts the anchors has this `share`."""
        fits = [
            mixing_weight
            * regress(
                charts,
                levels,
                self._n_levels,
                sampling_weights,
                self._reference_predictors,
                self._predictors.prior(trusting),
                self._seed,
            )
            for trusting, mixing_weight in ((True, share), (False, 1 - share))
            if mixing_weight
        ]
        return np.asarray(sum(fits))

    def _share_of_trusting_fit(self, labels: Array, trust: float) -> float:
        # A constant score, as when every patient has the anchor exactly once, ranks nobody.
        if self._score is None or not np.ptp(self._score.log_odds):
            return 0.0
        rarer_class = np.bincount(labels, minlength=2).min()
        can_replace = np.interp(rarer_class, (_FEW_CASES, _ENOUGH_CASES), (0, 1))
        return float(1 - can_replace * np.interp(trust, (_DISTRUST, _TRUST), (1, 0)))
