"""The levels of a graded phenotype, and the probability of each (a proportional odds model)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from model_core.datatypes import Array


@dataclass(frozen=True)
class Levels:
    """The names of the levels, lowest first, and a cut point for each level above the lowest.

    P(level ≥ k) = expit(log-odds − `cut_points[k - 1]`). The cut points increase from zero, so γ is
    the probability of any level above the lowest.
    """

    names: tuple[str, ...]
    cut_points: Array

    def probabilities(self, log_odds: Array) -> Array:
        """Return the probability of each level, with shape (n, levels)."""
        at_least = expit(log_odds[:, None] - self.cut_points)
        bounds = np.pad(at_least, ((0, 0), (1, 1)), constant_values=(1, 0))
        return bounds[:, :-1] - bounds[:, 1:]


def predicted_levels(log_odds: Array, cut_points: Array) -> Array:
    """Return the level nearest to each row's expected level. Each row may have its own cuts."""
    return np.asarray(np.rint(expit(log_odds[:, None] - cut_points).sum(axis=1)), dtype=int)
