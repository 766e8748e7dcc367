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
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.groups_without_charts import Condition, fails_any
from model_core.scoring.levels import Levels
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior import class_priors, posterior, with_code_effects
from model_core.scoring.variational_approximation import SCORING_TOLERANCE, Posterior

_CHUNK_ROWS = 320


@dataclass(frozen=True)
class Fallback:
    """The model for patients who do not meet the conditions. It has no fallback of its own."""

    conditions: tuple[Condition, ...]
    model: "FittedModel"


@dataclass(frozen=True)
class FittedModel:
    """A fitted model, with everything that is needed to score patients.

    A patient is unlike the training cohort if their surprise (see `assess`) exceeds
    `surprise_limit`, or any count exceeds `count_limit`. Code j is added to column `sums[j]`, which
    lets several codes act as one anchor. The reviewed charts represent only the patients who meet
    the conditions in `reviewed`.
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
    value_columns: tuple[int, ...] = ()  # those that describe lab values, and may be fractional
    levels: Levels | None = None  # None for a binary phenotype whose labels have no names

    @cached_property
    def constants(self) -> Constants:
        return self.loadings.constants(self.theta.Lambda)

    def shifted(self, shift: float) -> "FittedModel":
        """Return a copy that adds `shift` to every patient's log-odds."""
        b = np.r_[self.theta.b[0] + shift, self.theta.b[1:]]
        fallback = self.fallback and replace(
            self.fallback, model=self.fallback.model.shifted(shift)
        )
        reviewed = tuple(
            replace(condition, bound=condition.bound + shift)
            if condition.measure.source == "log_odds"
            else condition
            for condition in self.reviewed
        )
        return replace(self, theta=replace(self.theta, b=b), reviewed=reviewed, fallback=fallback)

    def solve(
        self, values: Counts, design: Array, tolerance: float = SCORING_TOLERANCE
    ) -> tuple[Posterior, Array]:
        """Return both classes' solutions and the log-odds Q_1 - Q_0, for transformed counts."""
        loadings, priors = self.loadings, class_priors(self.theta, design)
        solved = posterior(loadings, self.constants, loadings.project(values), priors, tolerance)
        if loadings.code_effects is not None:
            solved = with_code_effects(solved, values @ loadings.code_effects)
        return solved, solved.log_ratios + design @ self.theta.b + self.prior_offsets(values)

    def prior_offsets(self, values: Counts) -> Array:
        """Return what the anchor terms add to each row's prior log-odds, b · (1, u)."""
        if self.anchor_terms is None:
            return np.zeros(values.shape[0])
        return self.anchor_terms.log_odds(values)

    def assess(
        self, counts: Counts, covariates: Array, tolerance: float = SCORING_TOLERANCE
    ) -> tuple[Posterior, Array, Array]:
        """Return each row's solutions, log-odds and surprise.

        Surprise is the difference between the log likelihood of a perfect fit and the best ELBO.
        """
        values = transform(self.count_transform, counts)
        solved, log_odds = self.solve(values, self.scale.design(covariates), tolerance)
        best = saturated_log_likelihood(values, self.loadings.offset)
        return solved, log_odds, best - np.maximum(solved.elbos[0], solved.elbos[1])

    def phenotype(
        self, counts: Counts, covariates: Array, uncertainty: bool, threads: int | None
    ) -> Phenotypes:
        if counts.shape[0] == 1:  # for one row, limiting BLAS threads costs more than it saves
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
        scores = self._score_by_group(sum_into(counts, self.sums), covariates, uncertainty)
        if self.levels is None:
            return scores
        return replace(scores, level_probabilities=self.levels.probabilities(scores.log_odds))

    def _score_by_group(self, counts: Counts, covariates: Array, uncertainty: bool) -> Phenotypes:
        """Score the rows, with the fallback for those that the charts do not represent."""
        scores = self._score(counts, covariates, uncertainty)
        if not (self.reviewed or self.fallback):
            return scores
        values = transform(self.count_transform, counts)
        tables = {"counts": counts, "values": values, "covariates": covariates}
        if self.fallback and len(
            rows := np.flatnonzero(fails_any(self.fallback.conditions, tables))
        ):
            fallback_scores = self.fallback.model._score(
                counts[rows], covariates[rows], uncertainty
            )
            for name in ("gamma", "log_odds", "embedding", "embedding_sd", "converged"):
                if (column := getattr(scores, name)) is not None:
                    column[rows] = getattr(fallback_scores, name)
        unreviewed = fails_any(self.reviewed, tables | {"log_odds": scores.log_odds[:, None]})
        return replace(scores, unreviewed=unreviewed)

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
        """Return whether any value is so far outside the training range that it may be an error."""
        return bool(counts.max() > self.count_limit or self.scale.has_extremes(covariates))

    def explain(
        self, counts: Counts, covariates: Array, owners: Array | None = None
    ) -> Explanation:
        """Score one patient again without each code, and with each covariate at its mean.

        Column j is left out together with the code `owners[j]`, which gets their joint effect.
        """
        record = sparse.csr_array(counts)
        present, code_of_entry = np.unique(
            record.indices if owners is None else owners[record.indices], return_inverse=True
        )
        n_present, n_covariates = len(present), covariates.shape[1]
        varied = np.tile(covariates, (n_present + n_covariates + 1, 1))
        np.fill_diagonal(varied[n_present:-1], self.scale.mean)
        log_odds = np.empty(len(varied))
        for rows in row_slices(len(varied), _CHUNK_ROWS):
            left_out = np.arange(len(varied))[rows]
            copies = record[np.zeros(len(left_out), dtype=int)]
            copies.data *= (left_out[:, None] != code_of_entry).ravel()
            log_odds[rows] = self.phenotype(copies, varied[rows], False, 1).log_odds
        effects = log_odds[-1] - log_odds[:-1]
        by_code = np.zeros(record.shape[1])
        by_code[present] = effects[:n_present]
        return Explanation(by_code, effects[n_present:])
