"""What a fitting method is given, and what it hands back."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from model_core.bounds import CoefficientBound, bound_scale
from model_core.counts import Counts
from model_core.em import Trace
from model_core.gva import Loadings
from model_core.model import Model
from model_core.records import UNLABELLED, Array, InputError, Progress
from model_core.shards import Backend

Method = Literal["guarded", "paper"]
Covariance = Literal["full", "diagonal"]


@dataclass(frozen=True)
class Cohort:
    """Checked training data; `groups` numbers the patient of each row."""

    counts: Counts
    covariates: Array
    labels: Array
    groups: Array

    @property
    def labelled(self) -> Array:
        return np.flatnonzero(self.labels != UNLABELLED)


@dataclass(frozen=True)
class Options:
    """The checked arguments of `Score`."""

    basis: Array | None
    embeddings: Array | None
    anchors: tuple[int, ...]
    rank: int | None
    max_em_steps: int
    diagonal: bool
    k_m: float | None
    k_b: float | None
    cross_validate: bool
    seed: int
    threads: int | None

    def loadings(self, basis: Array, offset: Array) -> Loadings:
        if (self.k_m or self.k_b) and basis.shape[0] <= basis.shape[1]:
            raise InputError("k_m and k_b scale with √log(p/q), so need more codes than the rank")
        bound = None if self.k_m is None else self.k_m * bound_scale(basis)
        return Loadings(basis, offset, self.diagonal, bound)

    def coefficient_bound(self, basis: Array, design: Array) -> CoefficientBound | None:
        return None if self.k_b is None else CoefficientBound(self.k_b, basis, design)


@dataclass(frozen=True)
class Run:
    """Where the E-steps are computed, and who hears of progress."""

    backend: Backend
    progress: Progress


@dataclass(frozen=True)
class OutOfFold:
    """Log-odds for labelled `rows`, each from a fit that never saw the labels of its fold."""

    rows: Array
    folds: Array
    log_odds: Array
    by_steps: dict[int, Array]  # 0 is the supervised start


@dataclass(frozen=True)
class Fit:
    model: Model
    trace: Trace
    stopped: str
    out_of_fold: OutOfFold | None
    unconverged: list[str] = field(default_factory=list)  # stages that ran out of steps
