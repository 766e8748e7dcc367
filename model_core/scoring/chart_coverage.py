"""Which patients are of a kind that no reviewed chart stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from model_core.datatypes import Array

# Raw counts, transformed counts, covariates as given, or the model's own log-odds as one column.
Source = Literal["counts", "values", "covariates", "log_odds"]


@dataclass(frozen=True)
class Measure:
    """A number for each patient: one of their tables, times `weights`."""

    source: Source
    weights: Array

    def of(self, tables: Mapping[str, Any]) -> Array:
        return np.asarray(tables[self.source] @ self.weights)


@dataclass(frozen=True)
class Condition:
    """Reviewed charts have `sign` × (measure - bound) ≥ 0. `others` names those who do not."""

    measure: Measure
    sign: int
    bound: float
    others: str

    def holds_for(self, measured: Array) -> Array:
        return np.asarray(self.sign * (measured - self.bound) >= 0)


def outside(conditions: Iterable[Condition], tables: Mapping[str, Any]) -> Array:
    met = np.ones(len(tables["covariates"]), dtype=bool)
    for condition in conditions:
        met &= condition.holds_for(condition.measure.of(tables))
    return ~met
