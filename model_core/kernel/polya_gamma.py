"""Draw from the Pólya-Gamma distribution, which makes a logistic likelihood Gaussian.

This is the exact method of Polson, Scott and Windle (2013). The libraries that implement it cannot
be called from compiled code.
"""

import math

import numpy as np

from model_core.kernel.compiler import compiled

# Proposals below this point are inverse Gaussian, and those above it exponential.
_SPLIT = 0.64


@compiled()
def polya_gamma(log_odds: float, rng: np.random.Generator) -> float:
    """One draw from PG(1, `log_odds`)."""
    tilt = abs(log_odds) / 2
    rate = math.pi**2 / 8 + tilt**2 / 2
    chance_above = _chance_above_split(tilt, rate)
    while True:
        if rng.random() < chance_above:
            proposal = _SPLIT + rng.standard_exponential() / rate
        else:
            proposal = _inverse_gaussian_below_split(tilt, rng)
        if _is_accepted(proposal, rng.random()):
            return proposal / 4


@compiled()
def _chance_above_split(tilt: float, rate: float) -> float:
    if tilt > 30:  # the chance is below 1e-100, and the terms would overflow
        return 0.0
    above = math.pi / (2 * rate) * math.exp(-rate * _SPLIT)
    root, growth = math.sqrt(2 * _SPLIT), math.exp(tilt)
    below = math.erfc((1 - _SPLIT * tilt) / root) / growth
    below += math.erfc((1 + _SPLIT * tilt) / root) * growth
    return above / (above + below)


@compiled()
def _inverse_gaussian_below_split(tilt: float, rng: np.random.Generator) -> float:
    """Draw from the inverse Gaussian with mean 1 / `tilt` and shape 1, truncated at `_SPLIT`."""
    while tilt * _SPLIT < 1:
        excess = rng.standard_exponential()
        if excess**2 <= 2 * rng.standard_exponential() / _SPLIT:
            draw = _SPLIT / (1 + _SPLIT * excess) ** 2
            if rng.standard_exponential() >= tilt**2 * draw / 2:
                return draw
    while True:
        draw = rng.wald(1 / tilt, 1.0)
        if draw <= _SPLIT:
            return draw


@compiled()
def _is_accepted(proposal: float, uniform: float) -> bool:
    """Accept or reject a proposal, using the partial sums of an alternating series."""
    decay = 2 / proposal if proposal <= _SPLIT else math.pi**2 * proposal / 2
    total, term = 1.0, 1
    while True:
        total -= (2 * term + 1) * math.exp(-term * (term + 1) * decay)
        if uniform <= total:
            return True
        total += (2 * term + 3) * math.exp(-(term + 1) * (term + 2) * decay)
        if uniform > total:
            return False
        term += 2
