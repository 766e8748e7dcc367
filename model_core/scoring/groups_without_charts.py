"""Identify patients in groups that the reviewed charts do not represent."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from model_core.datatypes import Array

# Raw counts, transformed counts, covariates as given, or the model's own log-odds as one column.
Source = Literal["counts", "values", "covariates", "log_odds"]


@dataclass(frozen=True)
class Measure:
    """One number for each patient: the table named by `source`, multiplied by `weights`."""

    source: Source
    weights: Array

    def of(self, tables: Mapping[str, Any]) -> Array:
        return np.asarray(tables[self.source] @ self.weights)


@dataclass(frozen=True)
class Condition:
    """A condition that the reviewed charts meet: `sign` × (measure - `bound`) ≥ 0.

    `others` describes, for messages, the patients who do not meet it.
    """

    measure: Measure
    sign: int
    bound: float
    others: str

    def holds_for(self, measured: Array) -> Array:
        return np.asarray(self.sign * (measured - self.bound) >= 0)


def fails_any(conditions: Iterable[Condition], tables: Mapping[str, Any]) -> Array:
    """Return whether each patient fails at least one of the conditions."""
    met = np.ones(len(tables["covariates"]), dtype=bool)
    for condition in conditions:
        met &= condition.holds_for(condition.measure.of(tables))
    return ~met
