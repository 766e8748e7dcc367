"""Scored charts with their weights, and the bootstrap that gives every confidence interval.

The intervals are 95% intervals from a Bayesian bootstrap of patients within strata. The bootstrap
gives zero variance for a stratum with no observed cases. Each end of an interval therefore adds a
fraction of one extra chart, chosen to move the estimate towards that end. With equal weights, the
result is the mid-P binomial interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from model_core.datatypes import Array, count_patients
from model_core.parallel import row_slices
from model_core.validation.schema import Interval

_BLOCK_ENTRIES = 2_000_000  # the most bootstrap weights that are held in memory at once


@dataclass(frozen=True)
class ScoredCharts:
    """Reviewed charts, with their labels, the model's log-odds and their sampling weights."""

    labels: Array
    log_odds: Array
    design_weights: Array
    strata: Array
    groups: Array  # the patient of each chart
    folds: Array
    prevalence: float | None = None  # if it is known, each class's weights are scaled to it
    lacks_prevalence: bool = False  # the charts were selected by outcome, so cannot estimate it
    widening: float = 1.0  # widens the metrics' intervals, for error that the bootstrap misses
    max_draws: int = 2000
    anchored: Array | None = None  # whether each has an anchor code, if the model has anchors

    @classmethod
    def unstratified(cls, labels: Array, log_odds: Array, weights: Array) -> "ScoredCharts":
        zeros = np.zeros(len(labels), dtype=int)
        return cls(labels, log_odds, weights, zeros, np.arange(len(labels)), zeros)

    @property
    def has_both_classes(self) -> bool:
        return bool(0 < self.labels.sum() < len(self.labels))

    @cached_property
    def gamma(self) -> Array:
        return np.asarray(expit(self.log_odds))

    @cached_property
    def weights(self) -> Array:
        return self._scale_to_prevalence(self.design_weights[None])[0]

    def subset(self, rows: Array) -> "ScoredCharts":
        """Select some charts. Their stratum totals and prevalence are treated as unknown."""
        part = ScoredCharts.unstratified(self.labels[rows], self.log_odds[rows], self.weights[rows])
        return replace(
            part,
            groups=self.groups[rows],
            folds=self.folds[rows],
            lacks_prevalence=self.lacks_prevalence,
        )

    def resample(self, statistic: Callable[[Array], Array]) -> Array:
        """Compute a statistic for each bootstrap draw. Every call uses the same draws.

        `statistic` maps weights of shape (r, n) to values of shape (r, k). The result has the
        shape (draws, k).
        """
        fits_in_memory = self._n_draws * len(self.labels) <= _BLOCK_ENTRIES
        blocks = self._cached_weight_blocks if fits_in_memory else self._weight_blocks()
        return np.concatenate([statistic(weights) for weights in blocks])

    @cached_property
    def _cached_weight_blocks(self) -> list[Array]:
        return list(self._weight_blocks())

    def _weight_blocks(self) -> Iterator[Array]:
        rng, n = np.random.default_rng(0), len(self.labels)
        patient = np.unique(self.groups, return_inverse=True)[1]
        stratum, shapes = self._patient_strata(patient)
        members = sparse.csr_array((np.ones(n), (np.arange(n), stratum[patient])))
        for block in row_slices(self._n_draws, max(_BLOCK_ENTRIES // n, 1)):
            draws = rng.standard_gamma(shapes, (block.stop - block.start, len(shapes)))
            weights = draws[:, patient] * self.design_weights
            scales = (self.design_weights @ members) / (weights @ members + 1e-300)
            yield self._scale_to_prevalence(weights * scales[:, stratum[patient]])

    def extra_chart_weight(self, label: int, similar: Array | None = None) -> Array:
        """Return, for each draw, the weight of one extra chart with this label.

        The weight is typical of the charts that `similar` marks, or else of all the charts.
        """
        if similar is None or not similar.any():
            similar = np.ones(len(self.labels), dtype=bool)
        patients = np.unique(self.groups[similar], return_inverse=True)[1]
        patient_weights = np.bincount(patients, self.design_weights[similar])
        first_in_class = np.flatnonzero(self.labels == label)[:1]
        scale = (self.weights[first_in_class] / self.design_weights[first_in_class]).prod()
        # The mean is size-biased, because the extra patient comes from the cohort, not the sample.
        weight = scale * (patient_weights @ patient_weights) / patient_weights.sum()
        return np.asarray(weight * self._extra_chart_fractions)

    @cached_property
    def _extra_chart_fractions(self) -> Array:
        """Exponential in half of the draws and zero in the others, as a mid-P interval needs."""
        rng = np.random.default_rng(1)
        return rng.standard_exponential(self._n_draws) * (np.arange(self._n_draws) % 2)

    @cached_property
    def _n_draws(self) -> int:
        return min(self.max_draws, 2000 if count_patients(self.groups) <= 500 else 400)

    def _patient_strata(self, patient: Array) -> tuple[Array, Array]:
        """Return each patient's stratum, and the gamma shape that makes its variance unbiased."""
        stratum = np.zeros(patient.max() + 1, dtype=int)
        stratum[patient] = np.unique(self.strata, return_inverse=True)[1] + 1
        stratum[np.bincount(stratum)[stratum] < 3] = 0  # pool strata too small for a variance
        sizes = np.bincount(stratum)[stratum]
        return stratum, np.maximum(1 - 2 / sizes, 1 / 3)

    def _scale_to_prevalence(self, weights: Array) -> Array:
        if self.prevalence is None or not self.has_both_classes:
            return weights
        cases, total = (weights @ self.labels)[:, None], weights.sum(axis=1, keepdims=True)
        controls = (weights @ (1 - self.labels))[:, None]
        shares = np.where(
            self.labels == 1, self.prevalence / cases, (1 - self.prevalence) / controls
        )
        return np.asarray(weights * total * shares)


def interval(value: float, lower_draws: Array, upper_draws: Array) -> Interval:
    """Build a 95% interval that contains the value, from separate draws for its two ends."""
    low, high = np.quantile(lower_draws, 0.025), np.quantile(upper_draws, 0.975)
    return Interval(value=float(value), low=float(min(low, value)), high=float(max(high, value)))
