"""Standardise covariates, and detect values outside the training range."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT, Array


@dataclass(frozen=True)
class CovariateScale:
    """Each covariate's mean, standard deviation and range in the training cohort, (r,) each."""

    mean: Array
    sd: Array
    low: Array
    high: Array
    standardise: bool

    @classmethod
    def of(
        cls, covariates: Array, standardise: bool, groups: Array | None = None
    ) -> "CovariateScale":
        """Summarise the covariates. With `groups`, trim the range so it identifies no patient."""
        low, high = covariates.min(axis=0), covariates.max(axis=0)
        if groups is not None and groups.max() + 1 >= TINY_COHORT:
            low, high = _trimmed_range(covariates, groups)
        sd = covariates.std(axis=0)
        varies = (high > low) & (sd > 0)
        mean = np.where(varies, covariates.mean(axis=0), low)
        return cls(mean, np.where(varies, sd, 1.0), low, high, standardise)

    @cached_property
    def _limits(self) -> Array:
        width = self.high - self.low
        return np.array(
            [self.low - width, self.low - width / 10, self.high + width / 10, self.high + width]
        )

    def design(self, covariates: Array) -> Array:
        """Return the design matrix (1, u).

        When standardising, values are clipped to one range width beyond the training range.
        """
        design = np.ones((len(covariates), len(self.mean) + 1))
        if self.standardise:
            clipped = np.minimum(np.maximum(covariates, self._limits[0]), self._limits[3])
            covariates = (clipped - self.mean) / self.sd
        design[:, 1:] = covariates
        return design

    def outside_range(self, covariates: Array) -> Array:
        return ((covariates < self._limits[1]) | (covariates > self._limits[2])).any(axis=1)

    def has_extremes(self, covariates: Array) -> bool:
        return bool(((covariates < self._limits[0]) | (covariates > self._limits[3])).any())


def _trimmed_range(covariates: Array, groups: Array) -> tuple[Array, Array]:
    """Return the range between the fifth lowest and fifth highest patients, rounded outwards."""
    ends = []
    for sign in (1, -1):
        lowest = np.full((groups.max() + 1, covariates.shape[1]), np.inf)
        np.minimum.at(lowest, groups, sign * covariates)
        ends.append(sign * np.partition(lowest, MIN_GROUP_SIZE - 1, axis=0)[MIN_GROUP_SIZE - 1])
    low, high = ends
    varies = high > low
    step = 10 ** np.floor(np.log10(np.where(varies, high - low, 1)) - 1)
    rounded = np.floor(low / step + 1e-9) * step, np.ceil(high / step - 1e-9) * step
    return np.where(varies, rounded[0], low), np.where(varies, rounded[1], high)
