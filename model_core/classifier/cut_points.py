"""Place the cut points of a graded phenotype, given the model's log-odds.

Like the intercept, each cut point makes the mean probability equal a share of the charts.
"""

import numpy as np
from scipy.special import expit

from model_core.classifier.prevalence import shift_to_prevalence
from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array


def shares_among_cases(levels: Array, weights: Array, n_levels: int) -> Array:
    """Estimate the share of the cases at each level above the lowest.

    The prior gives a share to a level that no chart has. With no cases, the shares are equal.
    """
    case_weights = weights[levels > 0]
    # Scaled so that the cases' weights add up to their effective number.
    scale = case_weights.sum() / (case_weights @ case_weights) if case_weights.any() else 0.0
    totals = scale * np.bincount(levels, weights, n_levels)[1:] + PRIORS.charts_per_level
    return np.asarray(totals / totals.sum())


def place_cut_points(shares: Array, log_odds: Array, weights: Array) -> Array:
    """Return the cut points that divide these rows' expected cases in the given `shares`."""
    mean_gamma = np.average(expit(log_odds), weights=weights)
    at_least = mean_gamma * np.cumsum(shares[::-1])[::-1]
    upper = [-shift_to_prevalence(share, log_odds, weights) for share in at_least[1:]]
    return np.maximum.accumulate([0.0, *upper])  # only rounding could put them out of order


def fit_cut_points(levels: Array, log_odds: Array, weights: Array, n_levels: int) -> Array:
    """Fit the cut points to weighted charts."""
    return place_cut_points(shares_among_cases(levels, weights, n_levels), log_odds, weights)
