"""The small immutable records that the rest of the package passes around.

Shapes use n for patients, p for codes, q for the rank and r for covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Counts: TypeAlias = Any  # a float ndarray or csr_array, patients × codes
Progress = Callable[[str, float], None]

UNLABELLED = -1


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


@dataclass(frozen=True)
class Explanation:
    """How much each code (p,) and covariate (r,) adds to one patient's log-odds."""

    codes: Array
    covariates: Array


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
