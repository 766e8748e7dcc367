"""Calibrate log-odds so that mean γ equals a prevalence."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from model_core.datatypes import Array


@dataclass(frozen=True)
class Prevalence:
    """The prevalence that a model is calibrated to, and where that value came from."""

    prevalence: float
    source: Literal["labels", "given", "assumed"]
    assumption: str | None = None


def shift_to_prevalence(prevalence: float, log_odds: Array, weights: Array | None = None) -> float:
    """Return the constant to add to the log-odds so that mean γ equals the prevalence."""
    prevalence = float(np.clip(prevalence, 1e-9, 1 - 1e-9))

    def excess(shift: float) -> float:
        return float(np.average(expit(log_odds + shift), weights=weights)) - prevalence

    middle = logit(prevalence)
    return float(
        brentq(excess, middle - log_odds.max() - 1, middle - log_odds.min() + 1, maxiter=500)
    )
