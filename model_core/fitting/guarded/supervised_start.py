"""From the model without y and some labels to a whole SCORE model, with no EM."""

import numpy as np

from model_core.evidence.folds import sample_rows
from model_core.fitting.guarded.background import Background
from model_core.fitting.guarded.class_effect import ClassEffect
from model_core.fitting.guarded.predictors import Predictors
from model_core.model.fitted import Model
from model_core.model.kernel import gibbs
from model_core.options import Options
from model_core.records import Array

SWEEPS = 2000
_REFERENCE_ROWS = 800


class SupervisedStart:
    """Prepares once all that needs no label; `fit` then takes any subset of the `labelled` rows."""

    def __init__(self, background: Background, labelled: Array, options: Options) -> None:
        reference = sample_rows(
            np.arange(background.values.shape[0]), _REFERENCE_ROWS, options.seed
        )
        self._seed, self._labelled = options.seed, labelled
        self._predictors = Predictors(background, options.anchors, options.seed)
        self._of_labelled = self._predictors.of(labelled)
        self._of_reference = self._predictors.of(reference)
        self._class_effect = ClassEffect(background, reference, options)

    def fit(self, rows: Array, labels: Array) -> Model:
        """Regress the labels on their rows' predictors; build the model with those log-odds."""
        weights = self._regress(self._of_labelled[np.searchsorted(self._labelled, rows)], labels)
        on_counts = self._predictors.weights_on_counts(weights)
        return self._class_effect.matching(self._of_reference @ weights, on_counts)

    def _regress(self, features: Array, labels: Array) -> Array:
        """The posterior mean, shrunk so that it gives about the posterior's mean probability."""
        centre = np.r_[0, features.mean(axis=0)[1:]]
        # More labels make a sweep dearer and the posterior narrower, so fewer sweeps do.
        sweeps = int(np.clip(1e9 / features.size, 300, SWEEPS))
        weights, draws = gibbs.sample(
            np.ascontiguousarray((features - centre).T),
            2.0 * labels - 1,
            self._predictors.prior,
            sweeps,
            np.random.default_rng(self._seed),
        )
        doubt = ((self._of_reference - centre) @ draws.T).var(axis=1).mean()
        weights[0] -= centre @ weights
        return np.asarray(weights / np.sqrt(1 + doubt / gibbs.NOISE_SD**2))
