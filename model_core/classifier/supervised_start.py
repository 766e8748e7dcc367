"""From the model without y, the anchor score and any labels to a whole SCORE model, with no EM."""

from dataclasses import dataclass

import numpy as np

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.anchor_trust import trust_in_anchors
from model_core.classifier.anchored_model import AnchoredLatentModel
from model_core.classifier.class_effect import ClassEffect
from model_core.classifier.predictors import Predictors, Rows
from model_core.classifier.regression import regress
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.scoring.fitted_model import FittedModel
from model_core.validation.folds import sample_rows

# A sample of the patients without an anchor, and of those with one.
_REFERENCE_ROWS, _ANCHORED_REFERENCE_ROWS = 1000, 400
# Between these two degrees of trust in the anchors, the two regressions are mixed.
_DISTRUST, _TRUST = 0.15, 0.7
# Too few cases cannot replace the anchors, however poor those look.
_FEW_CASES, _ENOUGH_CASES = 3, 9


@dataclass(frozen=True)
class Start:
    model: FittedModel
    reference: Array  # a sample of the cohort's rows, the same for every fold
    spread: Array  # their log-odds, in rising order


class SupervisedStart:
    """Prepares once all that needs no label; `fit` then takes any subset of the `labelled` rows."""

    def __init__(
        self,
        latent: AnchoredLatentModel,
        score: AnchorScore | None,
        labelled: Array,
        options: FitOptions,
    ) -> None:
        self._score, self._labelled, self._seed = score, labelled, options.seed
        anchored = score.anchored if score else np.zeros(len(latent.data.design), dtype=bool)
        self._reference = np.union1d(
            sample_rows(np.flatnonzero(~anchored), _REFERENCE_ROWS, options.seed),
            sample_rows(np.flatnonzero(anchored), _ANCHORED_REFERENCE_ROWS, options.seed),
        )
        inferred = latent.infer(self._reference)
        self._predictors = Predictors(latent, score, inferred)
        self._of_reference = self._predictors.of(self._reference, inferred)
        self._of_labelled = self._predictors.of(labelled, latent.infer(labelled))
        self._class_effect = ClassEffect(latent, self._reference, inferred, options)

    def without_labels(self, score: AnchorScore) -> FittedModel:
        log_odds = score.log_odds[self._reference]
        return self._class_effect.matching(log_odds, score.on_codes, score.terms)

    def fit(self, rows: Array, labels: Array, stands_for: Array) -> Start:
        """Regress the labels on their rows' predictors; build the model with those log-odds."""
        trust = 0.0 if self._score is None else trust_in_anchors(self._score, rows, labels)
        charts = self._of_labelled.take(np.searchsorted(self._labelled, rows))
        weights = self._regress(charts, labels, stands_for, trust)
        log_odds = self._of_reference @ weights
        model = self._class_effect.matching(
            log_odds,
            self._predictors.weights_on_counts(weights),
            self._predictors.anchor_terms(weights),
        )
        return Start(model, self._reference, np.sort(log_odds))

    def _regress(self, charts: Rows, labels: Array, stands_for: Array, trust: float) -> Array:
        share = self._share_of_trusting_fit(labels, trust)
        fits = [
            part
            * regress(
                charts,
                labels,
                stands_for,
                self._of_reference,
                self._predictors.prior(trusting),
                self._seed,
            )
            for trusting, part in ((True, share), (False, 1 - share))
            if part
        ]
        return np.asarray(sum(fits))

    def _share_of_trusting_fit(self, labels: Array, trust: float) -> float:
        # An anchor that every patient has exactly once ranks nobody.
        if self._score is None or not np.ptp(self._score.log_odds):
            return 0.0
        rarer_class = np.bincount(labels, minlength=2).min()
        can_replace = np.interp(rarer_class, (_FEW_CASES, _ENOUGH_CASES), (0, 1))
        return float(1 - can_replace * np.interp(trust, (_DISTRUST, _TRUST), (1, 0)))
