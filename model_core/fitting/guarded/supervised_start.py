"""From the model without y, the anchor score and any labels to a whole SCORE model, with no EM."""

from dataclasses import dataclass

import numpy as np

from model_core.evidence.folds import sample_rows
from model_core.fitting.guarded.anchor_score import AnchorScore
from model_core.fitting.guarded.background import Background
from model_core.fitting.guarded.class_effect import ClassEffect
from model_core.fitting.guarded.predictors import Predictors, Rows
from model_core.fitting.guarded.priors import PRIORS
from model_core.fitting.guarded.regression import regress, trust_in_anchors
from model_core.model.fitted import Model
from model_core.options import Options
from model_core.records import Array

REFERENCE_ROWS = 1000
# Between these two degrees of trust in the anchors, the two regressions are mixed.
_DISTRUST, _TRUST = 0.15, 0.65


@dataclass(frozen=True)
class Start:
    model: Model
    spread: Array  # the log-odds of a sample of the cohort, in rising order


class SupervisedStart:
    """Prepares once all that needs no label; `fit` then takes any subset of the `labelled` rows."""

    def __init__(
        self, background: Background, score: AnchorScore | None, labelled: Array, options: Options
    ) -> None:
        self._score, self._labelled, self._seed = score, labelled, options.seed
        everyone = np.arange(len(background.tamed.design))
        self._reference = sample_rows(everyone, REFERENCE_ROWS, options.seed)
        inferred = background.infer(self._reference)
        self._predictors = Predictors(background, score, options.anchors, inferred)
        self._of_reference = self._predictors.of(self._reference, inferred)
        self._of_labelled = self._predictors.of(labelled, background.infer(labelled))
        self._class_effect = ClassEffect(background, self._reference, inferred, options)

    def without_labels(self, score: AnchorScore) -> Model:
        on_counts = PRIORS.trusting.score.mean * score.on_codes
        return self._class_effect.matching(score.log_odds[self._reference], on_counts)

    def fit(self, rows: Array, labels: Array, stands_for: Array) -> Start:
        """Regress the labels on their rows' predictors; build the model with those log-odds."""
        trust = 0.0 if self._score is None else trust_in_anchors(self._score.values[rows], labels)
        charts = self._of_labelled.take(np.searchsorted(self._labelled, rows))
        weights = self._regress(charts, labels, stands_for, trust)
        on_counts = self._predictors.weights_on_counts(weights)
        log_odds = self._of_reference @ weights
        return Start(self._class_effect.matching(log_odds, on_counts), np.sort(log_odds))

    def _regress(self, charts: Rows, labels: Array, stands_for: Array, trust: float) -> Array:
        share = float(np.clip((trust - _DISTRUST) / (_TRUST - _DISTRUST), 0, 1))
        wanted = [(PRIORS.open_minded, share < 1), (PRIORS.trusting, share > 0)]
        priors = [self._predictors.prior(scales) for scales, is_wanted in wanted if is_wanted]
        fits = [
            regress(charts, labels, stands_for, self._of_reference, prior, self._seed)
            for prior in priors
        ]
        return fits[0].mixed_with(fits[-1], share).at_its_level(self._of_reference)
