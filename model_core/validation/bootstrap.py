"""Scored charts with their weights, and the resampling behind every interval.

Intervals are 95%, by a Bayesian bootstrap of patients within strata. That cannot imagine a case in
a stratum that showed none, so each end of an interval also allows for part of one more chart that
would pull the figure its way. With equal weights this gives the mid-P binomial interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from model_core.datatypes import Array
from model_core.parallel import row_slices

Interval = dict[str, float | None]
_BLOCK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class ScoredCharts:
    """With a known `prevalence`, each class's weights are scaled to it."""

    labels: Array
    log_odds: Array
    design_weights: Array
    strata: Array
    groups: Array
    folds: Array
    prevalence: float | None = None
    lacks_prevalence: bool = False  # picked by outcome, so their share of cases means nothing
    widening: float = 1.0  # of the scores' intervals, for doubt that resampling cannot see
    most_draws: int = 2000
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
        return self._to_prevalence(self.design_weights[None])[0]

    def among(self, rows: Array) -> "ScoredCharts":
        """A subgroup, whose share of each stratum and of each class is not known."""
        part = ScoredCharts.unstratified(self.labels[rows], self.log_odds[rows], self.weights[rows])
        return replace(
            part,
            groups=self.groups[rows],
            folds=self.folds[rows],
            lacks_prevalence=self.lacks_prevalence,
        )

    def resample(self, statistic: Callable[[Array], Array]) -> Array:
        """(draws, k), for a statistic that takes weights (r, n) to (r, k). The draws never vary."""
        is_small = self._draws * len(self.labels) <= _BLOCK_ENTRIES
        blocks = self._kept_blocks if is_small else self._blocks()
        return np.concatenate([statistic(weights) for weights in blocks])

    @cached_property
    def _kept_blocks(self) -> list[Array]:
        return list(self._blocks())

    def _blocks(self) -> Iterator[Array]:
        rng, n = np.random.default_rng(0), len(self.labels)
        patient = np.unique(self.groups, return_inverse=True)[1]
        stratum, shapes = self._strata_of_patients(patient)
        members = sparse.csr_array((np.ones(n), (np.arange(n), stratum[patient])))
        for block in row_slices(self._draws, max(_BLOCK_ENTRIES // n, 1)):
            draws = rng.standard_gamma(shapes, (block.stop - block.start, len(shapes)))
            weights = draws[:, patient] * self.design_weights
            scales = (self.design_weights @ members) / (weights @ members + 1e-300)
            yield self._to_prevalence(weights * scales[:, stratum[patient]])

    def one_more(self, label: int, like: Array | None = None) -> Array:
        """For each draw, the weight of an unseen chart with this label, among those `like` it."""
        rows = like if like is not None and like.any() else np.ones(len(self.labels), dtype=bool)
        patients = np.unique(self.groups[rows], return_inverse=True)[1]
        each = np.bincount(patients, self.design_weights[rows])
        in_class = np.flatnonzero(self.labels == label)[:1]
        scale = (self.weights[in_class] / self.design_weights[in_class]).prod()
        # A patient picked from the cohort, not from the charts: heavy weights are likelier.
        return np.asarray(scale * (each @ each) / each.sum() * self._unseen)

    @cached_property
    def _unseen(self) -> Array:
        rng = np.random.default_rng(1)
        return rng.standard_exponential(self._draws) * (np.arange(self._draws) % 2)

    @cached_property
    def _draws(self) -> int:
        return min(self.most_draws, 2000 if len(np.unique(self.groups)) <= 500 else 400)

    def _strata_of_patients(self, patient: Array) -> tuple[Array, Array]:
        """Each patient's stratum, and the gamma shape that gives its mean an unbiased variance."""
        stratum = np.zeros(patient.max() + 1, dtype=int)
        stratum[patient] = np.unique(self.strata, return_inverse=True)[1] + 1
        stratum[np.bincount(stratum)[stratum] < 3] = 0  # too small to show a spread of its own
        sizes = np.bincount(stratum)[stratum]
        return stratum, np.maximum(1 - 2 / sizes, 1 / 3)

    def _to_prevalence(self, weights: Array) -> Array:
        if self.prevalence is None or not self.has_both_classes:
            return weights
        cases, total = (weights @ self.labels)[:, None], weights.sum(axis=1, keepdims=True)
        controls = (weights @ (1 - self.labels))[:, None]
        shares = np.where(
            self.labels == 1, self.prevalence / cases, (1 - self.prevalence) / controls
        )
        return np.asarray(weights * total * shares)


def interval(value: float | None, pessimistic: Array, optimistic: Array) -> Interval:
    """From draws that lean down and draws that lean up. With no value, anything is possible."""
    if value is None:
        return {"value": None, "low": 0.0, "high": 1.0}
    low, high = np.quantile(pessimistic, 0.025), np.quantile(optimistic, 0.975)
    return {"value": float(value), "low": float(min(low, value)), "high": float(max(high, value))}
