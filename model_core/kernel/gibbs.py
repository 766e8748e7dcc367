"""A Gibbs sampler for logistic regression with a spike-and-slab prior on the weights.

It also fits the proportional odds model. There, the probability of a level between two cut points
is expit(a) − expit(a − d) = expit(a) × expit(d − a) × (1 − exp(−d)), where d is their distance.
Such a chart therefore counts as two binary labels, and the last factor concerns only d.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from model_core.datatypes import Array
from model_core.kernel.compiler import compiled
from model_core.kernel.polya_gamma import polya_gamma

NO_GROUP = -1
_GROUP_SCALE = 0.5
_GROUP_LOG_SD = 0.6
_THINNING = 10


class GibbsPrior(NamedTuple):
    """The prior of each weight.

    A weight is N(mean, (sd × its group's scale)²). With prior odds `strong_odds` it is "strong",
    and N(strong_mean, strong_sd²) is added to it. The groups' scales are log-normal.
    """

    mean: Array
    sd: Array
    group: Array
    strong_odds: Array
    strong_mean: Array
    strong_sd: Array


class SparseFeatures(NamedTuple):
    """The features, with a row for each weight: `dense` rows (d, n), then CSR arrays."""

    dense: Array
    starts: Array
    charts: Array
    values: Array

    @classmethod
    def of(cls, dense: Array, rare: sparse.sparray) -> "SparseFeatures":
        """Build the features from matrices that have a column for each weight."""
        rows = sparse.csr_array(rare.T)
        starts, charts = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return cls(np.array(dense.T, order="C"), starts, charts, rows.data.astype(float))


@compiled()
def _log_likelihood(signs: Array, predictor: Array, part: Array, stretch: float) -> float:
    total = 0.0
    for i in range(len(signs)):
        margin = signs[i] * (predictor[i] + stretch * part[i])
        total += min(margin, 0.0) - math.log1p(math.exp(-abs(margin)))
    return total


@compiled(reorder=True)
def _information_and_gradient(
    row: Array, precisions: Array, residuals: Array
) -> tuple[float, float]:
    information = gradient = 0.0
    for i in range(len(row)):
        information += precisions[i] * row[i] * row[i]
        gradient += row[i] * residuals[i]
    return information, gradient


@compiled()
def _weight_given_others(
    mean: float,
    variance: float,
    odds: float,
    extra_mean: float,
    extra_sd: float,
    information: float,
    linear_term: float,
) -> tuple[float, float, float, float, float]:
    """Return P(strong), then the weight's mean and precision if it is weak and if it is strong."""
    precision = information + 1 / variance
    weak_mean = (linear_term + mean / variance) / precision
    if odds == 0:
        return 0.0, weak_mean, precision, weak_mean, precision
    wide, centre = variance + extra_sd**2, mean + extra_mean
    strong_precision = information + 1 / wide
    strong_mean = (linear_term + centre / wide) / strong_precision
    exponent = strong_mean**2 * strong_precision - centre**2 / wide
    exponent -= weak_mean**2 * precision - mean**2 / variance
    odds *= math.sqrt(variance * precision / (wide * strong_precision))
    odds *= math.exp(min(exponent / 2, 50.0))
    return odds / (1 + odds), weak_mean, precision, strong_mean, strong_precision


@compiled()
def _log_density_of_distance(distance: float, mean: float, precision: float, count: int) -> float:
    return count * math.log(-math.expm1(-distance)) - precision * (distance - mean) ** 2 / 2


@compiled()
def _draw_distance(
    old: float, mean: float, precision: float, count: int, rng: np.random.Generator
) -> float:
    """Draw the distance between two cut points that have `count` charts between them.

    This is one step of a slice sampler, on a range that ends ten standard deviations past the mode.
    """
    low, high = 0.0, max(mean, 0.0) + (math.sqrt(count) + 10) / math.sqrt(precision)
    if not low < old < high:
        old = high / 2
    height = _log_density_of_distance(old, mean, precision, count) - rng.standard_exponential()
    while True:
        new = low + (high - low) * rng.random()
        if _log_density_of_distance(new, mean, precision, count) >= height:
            return new
        low, high = (new, high) if new < old else (low, new)


@compiled()
def sample(
    features: SparseFeatures,
    signs: Array,
    prior: GibbsPrior,
    between_cuts: Array,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the posterior mean of the weights and thinned draws, for labels coded as ±1.

    The first weights are distances between cut points, one for each count of charts in
    `between_cuts`. It is empty for a binary label.
    """
    dense, starts, charts, values = features
    means, sds, groups, odds, extra_means, extra_sds = prior
    n_weights, n, n_dense = len(means), len(signs), len(dense)
    n_groups, burn_in = groups.max() + 1, sweeps // 5
    weights, average = np.zeros(n_weights), np.zeros(n_weights)
    draws = np.zeros(((sweeps - burn_in) // _THINNING, n_weights))
    # The last scale and the last part are for the weights that belong to no group.
    scales, parts = np.full(n_groups + 1, _GROUP_SCALE), np.zeros((n_groups + 1, n))
    scales[NO_GROUP] = 1.0
    scale_groups, predictor = groups.copy(), np.zeros(n)
    precisions, residuals = np.empty(n), np.empty(n)

    for sweep in range(sweeps):
        for i in range(n):
            precisions[i] = polya_gamma(predictor[i], rng)
            residuals[i] = signs[i] / 2 - precisions[i] * predictor[i]
        parts[:] = 0.0
        for j in range(n_weights):
            old, information, gradient, first, last = weights[j], 0.0, 0.0, 0, 0
            if j < n_dense:
                information, gradient = _information_and_gradient(dense[j], precisions, residuals)
            else:
                first, last = starts[j - n_dense], starts[j - n_dense + 1]
            for k in range(first, last):
                information += precisions[charts[k]] * values[k] ** 2
                gradient += values[k] * residuals[charts[k]]
            chance, mean, precision, strong_mean, strong_precision = _weight_given_others(
                means[j],
                (sds[j] * scales[groups[j]]) ** 2,
                odds[j],
                extra_means[j],
                extra_sds[j],
                information,
                gradient + information * old,
            )
            scale_group, expected = groups[j], mean + chance * (strong_mean - mean)
            if j < len(between_cuts):
                new = expected = _draw_distance(old, mean, precision, between_cuts[j], rng)
            else:
                if rng.random() < chance:
                    mean, precision, scale_group = strong_mean, strong_precision, NO_GROUP
                new = mean + rng.standard_normal() / math.sqrt(precision)
            if sweep >= burn_in:
                average[j] += expected / (sweeps - burn_in)
            weights[j], scale_groups[j] = new, scale_group
            if j < n_dense:
                row, part = dense[j], parts[scale_group]
                for i in range(n):
                    residuals[i] -= (new - old) * precisions[i] * row[i]
                    part[i] += new * row[i]
            for k in range(first, last):
                residuals[charts[k]] -= (new - old) * precisions[charts[k]] * values[k]
                parts[scale_group, charts[k]] += new * values[k]
        predictor[:] = 0.0
        for part in parts:
            for i in range(n):
                predictor[i] += part[i]
        _stretch_groups(signs, predictor, parts, scales, weights, scale_groups, rng)
        if sweep >= burn_in and (sweep - burn_in) % _THINNING == 0:
            for j in range(n_weights):
                draws[(sweep - burn_in) // _THINNING % len(draws), j] = weights[j]
    return average, draws


@compiled()
def _stretch_groups(
    signs: Array,
    predictor: Array,
    parts: Array,
    scales: Array,
    weights: Array,
    scale_groups: Array,
    rng: np.random.Generator,
) -> None:
    """Rescale each group's scale and weights together, by a Metropolis step.

    The chain mixes much faster this way than if they are updated separately.
    """
    current = _log_likelihood(signs, predictor, predictor, 0.0)
    for group in range(len(scales) - 1):
        move, position = 0.5 * rng.standard_normal(), math.log(scales[group] / _GROUP_SCALE)
        proposed = _log_likelihood(signs, predictor, parts[group], math.expm1(move))
        prior_cost = ((position + move) ** 2 - position**2) / (2 * _GROUP_LOG_SD**2)
        if -rng.standard_exponential() < proposed - current - prior_cost:
            current, stretch = proposed, math.exp(move)
            scales[group] *= stretch
            for i in range(len(signs)):
                predictor[i] += (stretch - 1) * parts[group, i]
            for j in range(len(weights)):
                weights[j] *= stretch if scale_groups[j] == group else 1.0
