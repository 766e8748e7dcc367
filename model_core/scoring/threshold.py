"""The threshold at or above which a patient is flagged as a case."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from model_core.datatypes import Array

_LOWEST, _HIGHEST = 1e-300, float(np.nextafter(1, 0))
# A patient whose γ equals the threshold is flagged, however the logit rounds.
_ROUNDING = 1e-9


def finite_logit(gamma: Array | float) -> Array:
    return np.asarray(logit(np.clip(gamma, _LOWEST, _HIGHEST)))


@dataclass(frozen=True)
class Threshold:
    """A threshold, as a γ (`value`) and as log-odds.

    Patients are compared on the log-odds, because γ rounds to 1 above log-odds of about 37.
    """

    value: float
    log_odds: float

    @classmethod
    def of_probability(cls, value: float) -> "Threshold":
        return cls(value, float(finite_logit(value)) - _ROUNDING)

    @classmethod
    def of_log_odds(cls, log_odds: float) -> "Threshold":
        return cls(float(np.clip(expit(log_odds), _LOWEST, _HIGHEST)), float(log_odds))

    @classmethod
    def stored(cls, value: float, log_odds: float | None) -> "Threshold":
        """Rebuild a stored threshold. Model formats 1 and 2 do not store its log-odds."""
        return cls.of_probability(value) if log_odds is None else cls(value, log_odds)

    def flags(self, log_odds: Array) -> Array:
        return np.asarray(log_odds >= self.log_odds)


def threshold_from_report(report: Mapping[str, Any]) -> Threshold:
    return Threshold.stored(report["threshold"]["value"], report["threshold"].get("log_odds"))
