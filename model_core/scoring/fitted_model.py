"""A fitted model, (V, o, β, θ), and how it scores patients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from model_core.counts import row_sums, saturated_log_likelihood, sum_into, transform
from model_core.datatypes import Array, Counts, Explanation, Phenotypes, Theta
from model_core.kernel.elbo_steps import Constants
from model_core.parallel import map_in_threads, row_slices, single_threaded_blas
from model_core.scoring.anchor_terms import AnchorTerms
from model_core.scoring.chart_coverage import Condition, outside
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.gva import Posterior
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior import class_priors, posterior, with_code_effects

_CHUNK_ROWS = 320


@dataclass(frozen=True)
class Fallback:
    """The model for patients who do not meet the conditions. It has no fallback of its own."""

    conditions: tuple[Condition, ...]
    model: "FittedModel"


@dataclass(frozen=True)
class FittedModel:
    """A patient past either limit, on surprise or on any one count, is unlike the cohort.

    Code j is counted in column `sums[j]`, which is how several codes act as one anchor. The
    reviewed charts stand only for patients who meet the conditions in `reviewed`.
    """

    loadings: Loadings
    theta: Theta
    count_transform: str
    scale: CovariateScale
    surprise_limit: float = np.inf
    count_limit: float = np.inf
    anchors: tuple[int, ...] = ()
    sums: Array | None = None
    reviewed: tuple[Condition, ...] = ()
    fallback: Fallback | None = None
    anchor_terms: AnchorTerms | None = None

    @cached_property
    def constants(self) -> Constants:
        return self.loadings.constants(self.theta.Lambda)

    def shifted(self, shift: float) -> "FittedModel":
        """With `shift` added to every patient's log-odds."""
        b = np.r_[self.theta.b[0] + shift, self.theta.b[1:]]
        fallback = self.fallback and replace(
            self.fallback, model=self.fallback.model.shifted(shift)
        )
        reviewed = tuple(
            replace(each, bound=each.bound + shift) if each.measure.source == "log_odds" else each
            for each in self.reviewed
        )
        return replace(self, theta=replace(self.theta, b=b), reviewed=reviewed, fallback=fallback)

    def solve(self, values: Counts, design: Array) -> tuple[Posterior, Array]:
        """The two GVA problems for each row of transformed counts, and the log-odds Q_1 - Q_0."""
        loadings, priors = self.loadings, class_priors(self.theta, design)
        solved = posterior(loadings, self.constants, values @ loadings.basis, priors)
        if loadings.code_effects is not None:
            solved = with_code_effects(solved, values @ loadings.code_effects)
        return solved, solved.log_ratios + design @ self.theta.b + self.prior_offsets(values)

    def prior_offsets(self, values: Counts) -> Array:
        """What the anchors add to each row's prior log-odds, b · (1, u)."""
        if self.anchor_terms is None:
            return np.zeros(values.shape[0])
        return self.anchor_terms.log_odds(values)

    def assess(self, counts: Counts, covariates: Array) -> tuple[Posterior, Array, Array]:
        """Solutions, log-odds, and surprise: how far the ELBO falls short of a perfect fit."""
        values = transform(self.count_transform, counts)
        solved, log_odds = self.solve(values, self.scale.design(covariates))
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
        counts = sum_into(counts, self.sums)
        found = self._score(counts, covariates, uncertainty)
        if not (self.reviewed or self.fallback):
            return found
        values = transform(self.count_transform, counts)
        tables = {"counts": counts, "values": values, "covariates": covariates}
        if self.fallback and len(rows := np.flatnonzero(outside(self.fallback.conditions, tables))):
            others = self.fallback.model._score(counts[rows], covariates[rows], uncertainty)
            for name in ("gamma", "log_odds", "embedding", "embedding_sd", "converged"):
                if (column := getattr(found, name)) is not None:
                    column[rows] = getattr(others, name)
        unreviewed = outside(self.reviewed, tables | {"log_odds": found.log_odds[:, None]})
        return replace(found, unreviewed=unreviewed)

    def _score(self, counts: Counts, covariates: Array, uncertainty: bool) -> Phenotypes:
        solved, log_odds, surprise = self.assess(counts, covariates)
        gamma = expit(log_odds)
        weight, shift = gamma[:, None], solved.means[1] - solved.means[0]
        embedding_sd = None
        if uncertainty:
            control, case = self.loadings.variances(solved.covariances)
            between = weight * (1 - weight) * shift**2
            embedding_sd = np.sqrt((1 - weight) * control + weight * case + between)
        too_large = row_sums(lambda values: values > self.count_limit, counts) > 0
        unusual = too_large | (surprise > self.surprise_limit)
        return Phenotypes(
            gamma=gamma,
            log_odds=log_odds,
            embedding=solved.means[0] + weight * shift,
            embedding_sd=embedding_sd,
            unusual=unusual | self.scale.outside_range(covariates),
            converged=solved.converged & np.isfinite(log_odds),
            unreviewed=np.zeros(len(gamma), dtype=bool),
        )

    def has_extremes(self, counts: Counts, covariates: Array) -> bool:
        """Whether any value is so far from training's that it may well be a mistake."""
        return bool(counts.max() > self.count_limit or self.scale.has_extremes(covariates))

    def explain(self, counts: Counts, covariates: Array) -> Explanation:
        """Score one patient again without each code, and with each covariate at its mean."""
        record = sparse.csr_array(counts)
        n_present, n_covariates = record.nnz, covariates.shape[1]
        varied = np.tile(covariates, (n_present + n_covariates + 1, 1))
        np.fill_diagonal(varied[n_present:-1], self.scale.mean)
        log_odds = np.empty(len(varied))
        for rows in row_slices(len(varied), _CHUNK_ROWS):
            left_out = np.arange(len(varied))[rows]
            copies = record[np.zeros(len(left_out), dtype=int)]
            copies.data *= (left_out[:, None] != np.arange(n_present)).ravel()
            log_odds[rows] = self.phenotype(copies, varied[rows], False, 1).log_odds
        effects = log_odds[-1] - log_odds[:-1]
        by_code = np.zeros(record.shape[1])
        by_code[record.indices] = effects[:n_present]
        return Explanation(by_code, effects[n_present:])
