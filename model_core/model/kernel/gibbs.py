"""A Gibbs sampler for probit regression in which a few weights may be far larger than the rest."""

import math
from typing import NamedTuple

import numpy as np

from model_core.model.kernel.compiler import compiled
from model_core.model.kernel.triangles import dot
from model_core.records import Array

# With noise of this size, probit weights are on the scale of logistic ones.
NOISE_SD = 1.7
NO_GROUP = -1
_GROUP_SCALE = 0.5
_GROUP_LOG_SD = 0.6
_THINNING = 10


class Prior(NamedTuple):
    """Each weight is N(mean, (sd × its group's scale)²), plus, if it is strong, N(strong_mean,
    strong_sd²). It is strong with prior odds `strong_odds`. Group scales are log-normal."""

    mean: Array
    sd: Array
    group: Array
    strong_odds: Array
    strong_mean: Array
    strong_sd: Array


@compiled()
def _normal_above(floor: float, rng: np.random.Generator) -> float:
    """A standard normal, given that it exceeds `floor`: by rejection, from a tail if far out."""
    while floor < 0.3:
        draw = rng.standard_normal()
        if draw >= floor:
            return draw
    rate = (floor + math.sqrt(floor * floor + 4)) / 2
    while True:
        draw = floor + rng.standard_exponential() / rate
        if rng.random() < math.exp(-0.5 * (draw - rate) ** 2):
            return draw


@compiled()
def _log_likelihood(signs: Array, predictor: Array, part: Array, stretch: float) -> float:
    total = 0.0
    for i in range(len(signs)):
        margin = signs[i] * (predictor[i] + stretch * part[i]) / (NOISE_SD * math.sqrt(2))
        total += math.log(max(0.5 * math.erfc(-margin), 1e-300))
    return total


@compiled()
def _draw_weight(
    prior: Prior, j: int, scale: float, information: float, pull: float, rng: np.random.Generator
) -> tuple[float, float, bool]:
    """Draw weight j given the others; return it, its conditional mean, and whether it is strong."""
    variance = (prior.sd[j] * scale) ** 2
    precision = information + 1 / variance
    mean = expected = (pull + prior.mean[j] / variance) / precision
    strong = False
    if prior.strong_odds[j] > 0:
        wide, centre = variance + prior.strong_sd[j] ** 2, prior.mean[j] + prior.strong_mean[j]
        strong_precision = information + 1 / wide
        strong_mean = (pull + centre / wide) / strong_precision
        exponent = strong_mean**2 * strong_precision - centre**2 / wide
        exponent -= mean**2 * precision - prior.mean[j] ** 2 / variance
        odds = prior.strong_odds[j] * math.sqrt(variance * precision / (wide * strong_precision))
        odds *= math.exp(min(exponent / 2, 50.0))
        expected += odds / (1 + odds) * (strong_mean - mean)
        strong = rng.random() < odds / (1 + odds)
        if strong:
            mean, precision = strong_mean, strong_precision
    return mean + rng.standard_normal() / math.sqrt(precision), expected, strong


@compiled()
def sample(
    features: Array, signs: Array, prior: Prior, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The posterior mean of the weights and some draws, for `features` (d, n) and labels ±1."""
    n_weights, n = features.shape
    n_groups, burn_in = prior.group.max() + 1, sweeps // 5
    information = np.array([dot(row, row) / NOISE_SD**2 for row in features])
    weights, average = np.zeros(n_weights), np.zeros(n_weights)
    draws = np.zeros(((sweeps - burn_in) // _THINNING, n_weights))
    # The last scale and the last part belong to the weights that no group's scale moves.
    scales, parts = np.full(n_groups + 1, _GROUP_SCALE), np.zeros((n_groups + 1, n))
    scales[NO_GROUP] = 1.0
    moved_by, predictor, noise = prior.group.copy(), np.zeros(n), np.zeros(n)

    for sweep in range(sweeps):
        for i in range(n):
            noise[i] = signs[i] * NOISE_SD * _normal_above(-signs[i] * predictor[i] / NOISE_SD, rng)
            predictor[i] += noise[i]
        parts[:] = 0.0
        for j in range(n_weights):
            row, old = features[j], weights[j]
            pull = dot(row, noise) / NOISE_SD**2 + information[j] * old
            scale = scales[prior.group[j]]
            new, expected, strong = _draw_weight(prior, j, scale, information[j], pull, rng)
            weights[j], moved_by[j] = new, NO_GROUP if strong else prior.group[j]
            part = parts[moved_by[j]]
            for i in range(n):
                noise[i] -= (new - old) * row[i]
                part[i] += new * row[i]
            if sweep >= burn_in:
                average[j] += expected / (sweeps - burn_in)
        for i in range(n):
            predictor[i] -= noise[i]

        # Stretching a group's scale and its weights together mixes far faster than either alone.
        current = _log_likelihood(signs, predictor, predictor, 0.0)
        for group in range(n_groups):
            move, position = 0.5 * rng.standard_normal(), math.log(scales[group] / _GROUP_SCALE)
            proposed = _log_likelihood(signs, predictor, parts[group], math.expm1(move))
            prior_cost = ((position + move) ** 2 - position**2) / (2 * _GROUP_LOG_SD**2)
            if -rng.standard_exponential() < proposed - current - prior_cost:
                current, stretch = proposed, math.exp(move)
                scales[group] *= stretch
                for i in range(n):
                    predictor[i] += (stretch - 1) * parts[group, i]
                for j in range(n_weights):
                    weights[j] *= stretch if moved_by[j] == group else 1.0
        if sweep >= burn_in:
            for j in range(n_weights):
                draws[(sweep - burn_in) // _THINNING % len(draws), j] = weights[j]
    return average, draws
