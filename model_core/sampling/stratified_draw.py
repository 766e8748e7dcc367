"""Draw charts for review with known probabilities, and say what they will buy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from model_core.datatypes import Array
from model_core.scoring.threshold import finite_logit
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.rates import estimates

# This much of the sample follows γ, to find cases. The rest is even, to see whom γ misses.
_SHARE_BY_GAMMA = 0.6
MOST_STRATA, _FEWEST_IN_A_STRATUM = 10, 10
_REHEARSALS = 15


@dataclass(frozen=True)
class Draw:
    """The rows drawn, in shuffled order. Stratum 0 has the lowest γ."""

    rows: Array
    strata: Array
    weights: Array


def draw_charts(gamma: Array, count: int, rng: np.random.Generator) -> Draw:
    """Equal numbers from strata of γ, which are narrow where cases are likely."""
    order = np.lexsort((rng.random(len(gamma)), gamma))
    by_gamma = gamma[order] / (gamma.sum() + 1e-300)
    chances = _capped(_SHARE_BY_GAMMA * by_gamma + (1 - _SHARE_BY_GAMMA) / len(gamma), count)
    n_strata = int(np.clip(count // _FEWEST_IN_A_STRATUM, 1, MOST_STRATA))
    quotas = np.diff(np.arange(n_strata + 1) * count // n_strata)
    # A stratum ends where the chances add up to its quota; no chance exceeds 1, so it is filled.
    ends = np.searchsorted(np.cumsum(chances), np.cumsum(quotas)[:-1] + 1e-7, "right")
    parts = [
        (
            _evenly_spaced(members, quota, rng),
            np.full(quota, number),
            np.full(quota, len(members) / quota),
        )
        for number, (members, quota) in enumerate(zip(np.split(order, ends), quotas, strict=True))
    ]
    shuffled = rng.permutation(count)
    return Draw(*(np.concatenate(part)[shuffled] for part in zip(*parts, strict=True)))


def _evenly_spaced(members: Array, quota: int, rng: np.random.Generator) -> Array:
    """Each has the same chance, and the share above any threshold is right to within one chart."""
    return np.asarray(
        members[(rng.integers(len(members)) + np.arange(quota) * len(members)) // quota]
    )


def _capped(sizes: Array, count: int) -> Array:
    """Chances that add up to `count`, in proportion to the rising `sizes` but none above 1."""
    below = np.cumsum(sizes)[::-1][:count]
    scales = (count - np.arange(count)) / below
    return np.asarray(
        np.minimum(sizes * scales[(scales * sizes[::-1][:count] <= 1 + 1e-12).argmax()], 1)
    )


def join_rounds(earlier: Array, later: Array) -> tuple[Array, Array]:
    """The weights of both rounds together, where the later was drawn from the rows still left.

    The earlier round estimates the cohort. So does the later, with each earlier chart standing for
    itself. Their average is unbiased even if the later strata rest on the earlier labels.
    """
    share = len(earlier) / (len(earlier) + len(later))
    return share * earlier + 1 - share, (1 - share) * later


def expected_precision(
    gamma: Array, threshold: float, count: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The cases, and the widths of the 95% intervals, if γ were each patient's true risk."""
    widths = []
    for _ in range(_REHEARSALS):
        drawn = draw_charts(gamma, count, rng)
        risks = gamma[drawn.rows]
        charts = ScoredCharts.unstratified(
            rng.binomial(1, risks), finite_logit(risks), drawn.weights
        )
        found: dict[str, Any] = estimates(
            replace(charts, strata=drawn.strata, most_draws=200), risks >= threshold
        )
        widths.append([risks.sum(), *(each["high"] - each["low"] for each in found.values())])
    return {
        "charts": count,
        **dict(zip(["cases", *found], np.mean(widths, axis=0).tolist(), strict=True)),
    }
