"""Draw charts for review with known probabilities, and estimate the precision of the review."""

from dataclasses import dataclass, replace

import numpy as np

from model_core.datatypes import Array
from model_core.sampling.schema import ExpectedPrecision
from model_core.scoring.threshold import finite_logit
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.rates import estimates

# This share of the sampling probability is proportional to γ, to find cases. The rest is uniform,
# to find the cases that γ misses.
_SHARE_BY_GAMMA = 0.6
MAX_STRATA, _MIN_CHARTS_PER_STRATUM = 10, 10
_SIMULATED_REVIEWS = 15


@dataclass(frozen=True)
class Draw:
    """The rows drawn, in shuffled order. Stratum 0 has the lowest γ."""

    rows: Array
    strata: Array
    weights: Array


def draw_charts(gamma: Array, count: int, rng: np.random.Generator) -> Draw:
    """Draw equal numbers of rows from strata of γ. The strata are smaller where γ is high."""
    order = np.lexsort((rng.random(len(gamma)), gamma))
    by_gamma = gamma[order] / (gamma.sum() + 1e-300)
    sizes = _SHARE_BY_GAMMA * by_gamma + (1 - _SHARE_BY_GAMMA) / len(gamma)
    probabilities = _inclusion_probabilities(sizes, count)
    n_strata = int(np.clip(count // _MIN_CHARTS_PER_STRATUM, 1, MAX_STRATA))
    quotas = np.diff(np.arange(n_strata + 1) * count // n_strata)
    # A stratum ends where the probabilities add up to its quota. None of them exceeds 1, so the
    # stratum has enough rows.
    ends = np.searchsorted(np.cumsum(probabilities), np.cumsum(quotas)[:-1] + 1e-7, "right")
    rows, strata, weights = [], [], []
    for number, (members, quota) in enumerate(zip(np.split(order, ends), quotas, strict=True)):
        rows.append(_systematic_sample(members, quota, rng))
        strata.append(np.full(quota, number))
        weights.append(np.full(quota, len(members) / quota))
    shuffled = rng.permutation(count)
    return Draw(*(np.concatenate(parts)[shuffled] for parts in (rows, strata, weights)))


def _systematic_sample(members: Array, quota: int, rng: np.random.Generator) -> Array:
    """Take evenly spaced members from a random start.

    Every member is equally likely, and the share above any threshold is correct to one chart.
    """
    return np.asarray(
        members[(rng.integers(len(members)) + np.arange(quota) * len(members)) // quota]
    )


def _inclusion_probabilities(sizes: Array, count: int) -> Array:
    """Scale the ascending `sizes` to probabilities that add up to `count`, capping them at 1."""
    # Entry k is the scale that applies if the k largest sizes are capped.
    uncapped_totals = np.cumsum(sizes)[::-1][:count]
    scales = (count - np.arange(count)) / uncapped_totals
    n_capped = (scales * sizes[::-1][:count] <= 1 + 1e-12).argmax()
    return np.asarray(np.minimum(sizes * scales[n_capped], 1))


def join_rounds(earlier: Array, later: Array) -> tuple[Array, Array]:
    """Combine the weights of two review rounds. The later was drawn from the remaining rows.

    The earlier round estimates the cohort. So does the later round, if each earlier chart is added
    with a weight of 1. The average of the two is unbiased, even if the later strata depend on the
    earlier labels.
    """
    share = len(earlier) / (len(earlier) + len(later))
    return share * earlier + 1 - share, (1 - share) * later


def expected_precision(
    gamma: Array, threshold: float, count: int, rng: np.random.Generator
) -> ExpectedPrecision:
    """Estimate the number of cases and the confidence-interval widths for a review of this size.

    The reviews are simulated on the assumption that γ is each patient's true risk.
    """
    reviews = []
    for _ in range(_SIMULATED_REVIEWS):
        drawn = draw_charts(gamma, count, rng)
        risks = gamma[drawn.rows]
        charts = ScoredCharts.unstratified(
            rng.binomial(1, risks), finite_logit(risks), drawn.weights
        )
        result = estimates(replace(charts, strata=drawn.strata, max_draws=200), risks >= threshold)
        widths = [
            result[name]["high"] - result[name]["low"]
            for name in ("prevalence", "sensitivity", "specificity", "ppv", "npv", "f1")
        ]
        reviews.append([risks.sum(), *widths])
    cases, prevalence, sensitivity, specificity, ppv, npv, f1 = np.mean(reviews, axis=0).tolist()
    return ExpectedPrecision(
        charts=count,
        cases=cases,
        prevalence=prevalence,
        sensitivity=sensitivity,
        specificity=specificity,
        ppv=ppv,
        npv=npv,
        f1=f1,
    )
