"""A fitted model, (V, o, θ), and how it scores patients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from model_core.counts import dense, map_entries, saturated_log_likelihood, transform
from model_core.model.gva import Loadings, Posterior
from model_core.model.kernel.steps import Constants
from model_core.model.posterior import class_priors, posterior
from model_core.parallel import map_in_threads, row_slices, single_threaded_blas
from model_core.records import Array, Counts, Explanation, Phenotypes, Theta

_CHUNK_ROWS = 320


@dataclass(frozen=True)
class CovariateScale:
    """Each covariate's mean, standard deviation and range in the training cohort, (r,) each."""

    mean: Array
    sd: Array
    low: Array
    high: Array
    standardise: bool

    @classmethod
    def of(cls, covariates: Array, standardise: bool) -> "CovariateScale":
        low, high = covariates.min(axis=0), covariates.max(axis=0)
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
        """(1, u). When standardising, nothing is extrapolated beyond the range's own width."""
        design = np.ones((len(covariates), len(self.mean) + 1))
        if self.standardise:
            clipped = np.minimum(np.maximum(covariates, self._limits[0]), self._limits[3])
            covariates = (clipped - self.mean) / self.sd
        design[:, 1:] = covariates
        return design

    def outside_range(self, covariates: Array) -> Array:
        return ((covariates < self._limits[1]) | (covariates > self._limits[2])).any(axis=1)


@dataclass(frozen=True)
class Model:
    """A patient past either limit, on surprise or on any one count, is unlike the cohort."""

    loadings: Loadings
    theta: Theta
    count_transform: str
    scale: CovariateScale
    surprise_limit: float = np.inf
    count_limit: float = np.inf

    @cached_property
    def constants(self) -> Constants:
        return self.loadings.constants(self.theta.Lambda)

    def solve(self, totals: Array, design: Array) -> tuple[Posterior, Array]:
        """The two GVA problems for each row of Vᵀx, and the log-odds Q_1 - Q_0."""
        priors = class_priors(self.theta, design)
        solved = posterior(self.loadings, self.constants, totals, priors)
        return solved, solved.log_ratios + design @ self.theta.b

    def assess(self, counts: Counts, covariates: Array) -> tuple[Posterior, Array, Array]:
        """Solutions, log-odds, and surprise: how far the ELBO falls short of a perfect fit."""
        values = transform(self.count_transform, counts)
        solved, log_odds = self.solve(values @ self.loadings.basis, self.scale.design(covariates))
        best = saturated_log_likelihood(values, self.loadings.offset)
        return solved, log_odds, best - np.maximum(solved.elbos[0], solved.elbos[1])

    def phenotype(
        self, counts: Counts, covariates: Array, uncertainty: bool, threads: int | None
    ) -> Phenotypes:
        if counts.shape[0] == 1:  # limiting BLAS would cost more than its threads can
            return self._phenotype(counts, covariates, uncertainty)
        if counts.shape[0] <= _CHUNK_ROWS:
            with single_threaded_blas():
                return self._phenotype(counts, covariates, uncertainty)
        parts = map_in_threads(
            lambda rows: vars(self._phenotype(counts[rows], covariates[rows], uncertainty)),
            row_slices(counts.shape[0], _CHUNK_ROWS),
            threads,
        )
        return Phenotypes(
            *(
                None if first is None else np.concatenate([part[name] for part in parts])  # type: ignore[arg-type]
                for name, first in parts[0].items()
            )
        )

    def _phenotype(self, counts: Counts, covariates: Array, uncertainty: bool) -> Phenotypes:
        solved, log_odds, surprise = self.assess(counts, covariates)
        gamma = expit(log_odds)
        weight, shift = gamma[:, None], solved.means[1] - solved.means[0]
        embedding_sd = None
        if uncertainty:
            control, case = self.loadings.variances(solved.covariances)
            between = weight * (1 - weight) * shift**2
            embedding_sd = np.sqrt((1 - weight) * control + weight * case + between)
        too_large = map_entries(lambda values: values > self.count_limit, counts).sum(axis=1) > 0
        unusual = too_large | (surprise > self.surprise_limit)
        return Phenotypes(
            gamma=gamma,
            log_odds=log_odds,
            embedding=solved.means[0] + weight * shift,
            embedding_sd=embedding_sd,
            unusual=unusual | self.scale.outside_range(covariates),
            converged=solved.converged & np.isfinite(log_odds),
        )

    def explain(self, counts: Counts, covariates: Array) -> Explanation:
        """Score one patient again without each code, and with each covariate at its mean."""
        values = transform(self.count_transform, dense(counts))[0]
        present = np.flatnonzero(values)
        n_present, n_covariates = len(present), covariates.shape[1]
        totals = np.tile(values @ self.loadings.basis, (n_present + n_covariates + 1, 1))
        totals[:n_present] -= values[present, None] * self.loadings.basis[present]
        varied = np.tile(covariates, (len(totals), 1))
        np.fill_diagonal(varied[n_present:-1], self.scale.mean)
        log_odds = self.solve(totals, self.scale.design(varied))[1]
        effects = log_odds[-1] - log_odds[:-1]
        by_code = np.zeros(len(values))
        by_code[present] = effects[:n_present]
        return Explanation(by_code, effects[n_present:])
