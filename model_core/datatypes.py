"""The immutable records, types and constants that the whole package shares.

In array shapes, n is the number of patients, p of codes and r of covariates, and q is the rank.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Counts: TypeAlias = Any  # a float ndarray or csr_array, patients × codes
Progress = Callable[[str, float], None]

UNLABELLED = -1
# For privacy, no parameter or metric of a model describes fewer patients than this.
MIN_GROUP_SIZE = 5
# In a cohort smaller than this, that rule would remove nearly everything. A warning replaces it.
TINY_COHORT = 50
MAX_LEVELS = 20  # of a graded phenotype


class SparseMatrix(Protocol):
    """Any SciPy sparse array or matrix."""

    def tocsr(self) -> Any: ...


class DataFrameLike(Protocol):
    """A pandas or Polars DataFrame."""

    @property
    def columns(self) -> Any: ...


CountsLike: TypeAlias = ArrayLike | SparseMatrix
Subgroups: TypeAlias = DataFrameLike | Mapping[str, ArrayLike]


class InputError(ValueError):
    """The data or a parameter is invalid. The message gives the cause."""


@dataclass(frozen=True)
class Theta:
    """The parameters θ that EM estimates.

    They define ξ | y ~ N(B (1, u, y), Λ) and P(y = 1) = expit(b · (1, u)).

    Attributes
    ----------
    B : ndarray of shape (q, r + 2)
        The effects of the intercept, the covariates u and the class y on the latent vector ξ.
    Lambda : ndarray of shape (q, q)
        Λ, the covariance of ξ within a class.
    b : ndarray of shape (r + 1,)
        The effects of the intercept and the covariates on the prior log-odds of being a case.
    """

    B: Array
    Lambda: Array
    b: Array

    @property
    def class_effect(self) -> Array:
        """B_Y, the shift of the latent mean from y = 0 to y = 1."""
        return self.B[:, -1]

    def control_means(self, design: Array) -> Array:
        """Return μ_0, the mean of ξ for a control, for each row of the design matrix (1, u)."""
        return design @ self.B[:, :-1].T

    def with_class_effect(self, effect: Array) -> "Theta":
        """Split a model without y into two classes, at B_Y / 2 on either side of its mean."""
        coefficients = self.B.copy()
        coefficients[:, 0] -= effect / 2
        coefficients[:, -1] = effect
        return Theta(coefficients, self.Lambda, self.b)


@dataclass(frozen=True)
class Phenotypes:
    """A model's scores for n patients.

    Attributes
    ----------
    gamma : ndarray of shape (n,)
        γ, the probability that the patient is a case.
    log_odds : ndarray of shape (n,)
        The logit of γ. It still ranks patients whose γ rounds to 0 or 1.
    embedding : ndarray of shape (n, q)
        Ê, the posterior mean of the latent vector.
    embedding_sd : ndarray of shape (n, q) or None
        Its posterior standard deviations, if `uncertainty` was requested.
    unusual : ndarray of bool
        Whether the patient is unlike the training cohort.
    converged : ndarray of bool
        Whether the computation of the score converged.
    unreviewed : ndarray of bool
        Whether the patient is in a group that no reviewed chart represents. The report's metrics
        do not apply to such a patient.
    level_probabilities : ndarray of shape (n, levels) or None
        The probability of each level, lowest first, if the model has `levels`.
    """

    gamma: Array
    log_odds: Array
    embedding: Array
    embedding_sd: Array | None
    unusual: NDArray[np.bool_]
    converged: NDArray[np.bool_]
    unreviewed: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, dtype=bool))
    level_probabilities: Array | None = None


@dataclass(frozen=True)
class Explanation:
    """The contribution of each code and covariate to one patient's log-odds.

    Attributes
    ----------
    codes : ndarray of shape (p,)
        The decrease in log-odds when the code is removed from the record.
    covariates : ndarray of shape (r,)
        The decrease in log-odds when the covariate is set to its training mean.
    """

    codes: Array
    covariates: Array


def count_patients(groups: Array) -> int:
    """Count the patients of some rows, given each row's patient number."""
    return len(np.unique(groups))


@dataclass(frozen=True)
class CohortArrays:
    """A cohort's checked data.

    `groups` gives the patient number of each row. If charts were drawn with known probabilities,
    `weights` and `strata` give the design, with NaN and -1 for a row that was not drawn.
    `subgroups` maps a name to each row's category, which is "" if it is missing.

    `known_cases` are the rows of a list of cases that came with no controls. They are treated as
    unlabelled. If an anchor's codes have been summed in `counts`, `separate_counts` holds the
    counts before that.

    `labels` are binary. For a graded phenotype, `graded_labels` holds each row's level, counted
    from 0, and a row is a case if its level is above 0.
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
    graded_labels: Array | None = None

    @property
    def levels(self) -> Array:
        """Each row's level. A binary phenotype has the levels 0 and 1."""
        return self.labels if self.graded_labels is None else self.graded_labels

    @property
    def labelled(self) -> Array:
        return np.flatnonzero(self.labels != UNLABELLED)

    def total_count(self, codes: tuple[int, ...]) -> Array:
        """Return each row's total count of these codes."""
        return np.asarray(self.counts[:, list(codes)].sum(axis=1))
