"""The small immutable records that the rest of the package passes around.

Shapes use n for patients, p for codes, q for the rank and r for covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Counts: TypeAlias = Any  # a float ndarray or csr_array, patients × codes
Progress = Callable[[str, float], None]

UNLABELLED = -1
# No parameter or figure of a model describes fewer patients than this.
SMALLEST_GROUP = 5
# A cohort of fewer patients would be left with nothing by that rule, and gets a warning instead.
TINY_COHORT = 50


class InputError(ValueError):
    """Input that cannot be fitted or scored. The message names the cause."""


@dataclass(frozen=True)
class Theta:
    """θ: ξ | y ~ N(B (1, u, y), Λ) and P(y = 1) = expit(b · (1, u)).

    B is (q, r + 2), Lambda is (q, q) and b is (r + 1,).
    """

    B: Array
    Lambda: Array
    b: Array

    @property
    def class_effect(self) -> Array:
        """B_Y, the shift of the latent mean from y = 0 to y = 1."""
        return self.B[:, -1]

    def control_means(self, design: Array) -> Array:
        """μ_0 for each row of the design (1, u)."""
        return design @ self.B[:, :-1].T

    def with_class_effect(self, effect: Array) -> "Theta":
        """Split a fit without y into two classes that lie B_Y / 2 either side of it."""
        coefficients = self.B.copy()
        coefficients[:, 0] -= effect / 2
        coefficients[:, -1] = effect
        return Theta(coefficients, self.Lambda, self.b)


@dataclass(frozen=True)
class Phenotypes:
    """What a model says of n patients: γ, its logit, Ê, and how far to trust them."""

    gamma: Array
    log_odds: Array
    embedding: Array
    embedding_sd: Array | None
    unusual: NDArray[np.bool_]
    converged: NDArray[np.bool_]
    # Of a kind that none of the reviewed charts is, so that the report says nothing of them.
    unreviewed: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, dtype=bool))


@dataclass(frozen=True)
class Explanation:
    """How much each code (p,) and covariate (r,) adds to one patient's log-odds."""

    codes: Array
    covariates: Array


@dataclass(frozen=True)
class CohortArrays:
    """Checked data. `groups` numbers the patient of each row.

    If charts were drawn with known probabilities, `weights` and `strata` say how: NaN and -1 for
    a row that was not drawn. `known_cases` are the rows of a list that came with no controls;
    they count as unlabelled. `subgroups` holds a level's name for each row, or "" for none.
    Where an anchor's codes have been added up in `counts`, `separate_counts` still has them apart.
    """

    counts: Counts
    covariates: Array
    labels: Array
    groups: Array
    code_names: list[str]
    covariate_names: list[str]
    weights: Array | None = None
    strata: Array | None = None
    subgroups: dict[str, Array] = field(default_factory=dict)
    known_cases: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    separate_counts: Counts | None = None

    @property
    def labelled(self) -> Array:
        return np.flatnonzero(self.labels != UNLABELLED)

    def total_of(self, codes: tuple[int, ...]) -> Array:
        """Each row's counts of these codes, added up."""
        return np.asarray(self.counts[:, list(codes)].sum(axis=1))
