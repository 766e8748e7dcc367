"""Tests for the ways in which the reviewed charts may differ from the cohort.

The significance levels add up to less than 3%, so random charts rarely cause a warning.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse, stats
from scipy.special import betainc, expit

from model_core.counts import map_entries
from model_core.datatypes import Array, CohortArrays
from model_core.scoring.groups_without_charts import Condition, Measure

# Charts are usually selected for being likely cases, so that test has the highest level.
_HIGHER_SCORE_ALPHA, _ANY_ANCHOR_ALPHA, _OTHER_ALPHA = 0.015, 0.004, 0.002
# Equal numbers of cases and controls already suggest selection, so less evidence is needed.
_HIGHER_SCORE_ALPHA_IF_BALANCED = 0.1
# In standard deviations. With thousands of charts, smaller differences are significant but trivial.
_MIN_DIFFERENCE = 0.12
_MAX_IMBALANCED_CODES = 3
_ANY_ANCHOR = "an anchor code"


@dataclass(frozen=True)
class Trait:
    """A property of each row, on which the charts are compared with the cohort."""

    name: str
    kind: Literal["count", "amount", "score"]
    measure: Measure
    values: Array  # the result of `measure` for each row
    reported_values: Array  # what a message averages: presence for a count, and γ for a score
    alpha: float = _OTHER_ALPHA  # the significance level

    def differs(self, rows: Array, charts: Array, n_patients: int, balanced: bool) -> bool:
        """Test whether the `charts`, which are a subset of the `rows`, differ from those rows."""
        values, ranks = self.reported_values[rows], stats.rankdata(self.values[rows]) / len(rows)
        sample = np.searchsorted(rows, charts)
        if self.kind == "count":
            p_value = _binomial_p_value(values[sample].mean(), values.mean(), n_patients)
            if p_value < self.alpha and _is_large_difference(values, sample):
                return True
        alpha = _HIGHER_SCORE_ALPHA_IF_BALANCED if balanced else _HIGHER_SCORE_ALPHA
        if self.kind == "score" and _higher_mean_p_value(values, sample, n_patients) < alpha:
            return True
        # Rank tests of location and of spread, each in both directions.
        return any(
            _higher_mean_p_value(sign * statistic, sample, n_patients) < self.alpha / 8
            for statistic in (ranks, np.abs(ranks - 0.5))
            for sign in (1, -1)
        )

    def describe_difference(self, rows: Array, charts: Array) -> str:
        in_charts, overall = self.reported_values[charts].mean(), self.reported_values[rows].mean()
        if self.kind != "count":
            return (
                f"{self.name} averages {in_charts:.3g} in the charts and {overall:.3g} in the "
                "cohort"
            )
        if abs(in_charts - overall) > 0.05:
            return (
                f"{in_charts:.0%} of the charts have {self.name}, compared with {overall:.0%} of "
                "the cohort"
            )
        in_charts, overall = self.values[charts].mean(), self.values[rows].mean()
        return (
            f"a chart has {self.name} {in_charts:.2g} times on average, compared with "
            f"{overall:.2g} in the cohort"
        )

    def condition(self, sign: int, bound: float) -> Condition:
        """Build the condition that the trait is at least (`sign` 1) or at most (-1) the bound."""
        if self.kind == "amount":
            # The bound is rounded outwards, so that it does not reveal one patient's value.
            step = 10 ** np.floor(np.log10(self.values.std() / 5))
            bound = sign * np.floor(sign * bound / step + 1e-9) * step - sign * step * 1e-6
            side = "below" if sign > 0 else "above"
            excluded = f"{self.name} {side} {round(bound / step) * step:.6g}"
        elif self.kind == "score":
            bound = sign * (np.floor(sign * bound * 100) - 0.5) / 100
            excluded = f"a {'low' if sign > 0 else 'high'} score"
        elif (sign, bound) == (1, 1):
            excluded = "no anchor code" if self.name == _ANY_ANCHOR else f"no count of {self.name}"
        elif (sign, bound) == (-1, 0):
            excluded = self.name
        else:
            excluded = f"{self.name} {'fewer' if sign > 0 else 'more'} than {bound:.0f} times"
        return Condition(self.measure, sign, float(bound), excluded)


def score_trait(name: str, measure: Measure, values: Array, log_odds: Array) -> Trait:
    return Trait(name, "score", measure, values, expit(log_odds))


def standard_traits(
    cohort: CohortArrays, anchors: tuple[int, ...], skipped_covariates: set[int]
) -> list[Trait]:
    """Build traits for the anchors together and singly, each covariate, and the total count."""
    traits = [_count_trait(cohort, anchors, _ANY_ANCHOR, _ANY_ANCHOR_ALPHA)] if anchors else []
    if len(anchors) > 1:
        alpha = _OTHER_ALPHA / len(anchors)
        traits += [_count_trait(cohort, (j,), repr(cohort.code_names[j]), alpha) for j in anchors]
    n_covariates = cohort.covariates.shape[1]
    for k in sorted(set(range(n_covariates)) - skipped_covariates):
        column, measure = cohort.covariates[:, k], Measure("covariates", np.eye(n_covariates)[k])
        name, alpha = cohort.covariate_names[k], 2 * _OTHER_ALPHA / n_covariates
        traits.append(Trait(name, "amount", measure, column, column, alpha))
    totals = cohort.counts.sum(axis=1)
    all_codes = Measure("counts", np.ones(cohort.counts.shape[1]))
    return [*traits, Trait("the total count", "amount", all_codes, totals, totals)]


def imbalanced_codes(cohort: CohortArrays, n_patients: int, skipped: set[int]) -> list[Trait]:
    """Find the few codes whose frequency differs most significantly between charts and cohort."""
    present = map_entries(np.sign, sparse.csr_array(cohort.counts))
    in_charts = present[cohort.labelled].sum(axis=0) / len(cohort.labelled)
    overall = present.sum(axis=0) / present.shape[0]
    codes = np.setdiff1d(np.flatnonzero(np.abs(in_charts - overall) > 0.1), list(skipped))
    p_values = _binomial_p_value(in_charts[codes], overall[codes], n_patients)
    alpha = _OTHER_ALPHA / max(int((overall > 0.005).sum()), 1)
    smallest = np.argsort(p_values)[:_MAX_IMBALANCED_CODES]
    significant = [codes[k] for k in smallest if p_values[k] < alpha]
    return [_count_trait(cohort, (j,), repr(cohort.code_names[j]), alpha) for j in significant]


def _count_trait(cohort: CohortArrays, codes: tuple[int, ...], name: str, alpha: float) -> Trait:
    weights = np.bincount(codes, minlength=cohort.counts.shape[1]).astype(float)
    totals = cohort.counts @ weights
    return Trait(name, "count", Measure("counts", weights), totals, np.sign(totals), alpha)


def proportion_differs(observed: float, expected: float, n_patients: int, alpha: float) -> bool:
    return bool(_binomial_p_value(observed, expected, n_patients) < alpha)


def _binomial_p_value(observed: Array | float, expected: Array | float, n_patients: int) -> Array:
    """Return the two-sided p-value of an observed proportion."""
    hits, misses = observed * n_patients + 1e-9, (1 - observed) * n_patients + 1e-9
    tails = betainc(hits, misses + 1, expected), betainc(misses, hits + 1, 1 - expected)
    return np.asarray(np.where(observed == expected, 1, 2 * np.minimum(*tails)))


def _is_large_difference(values: Array, sample: Array) -> bool:
    return bool(abs(values[sample].mean() - values.mean()) > _MIN_DIFFERENCE * values.std() + 1e-12)


def _higher_mean_p_value(values: Array, sample: Array, n_patients: int) -> float:
    """Return the probability that a random sample has a mean at least as high as this sample's.

    A Pearson type III approximation allows for skew, which is large when cases are rare.
    """
    if not _is_large_difference(values, sample):
        return 1.0
    standardised = (values - values.mean()) / values.std()
    root_n = np.sqrt(n_patients)
    continuity_correction = np.diff(np.unique(standardised)).min() / (2 * n_patients)
    mean = standardised[sample].mean() - continuity_correction
    return float(stats.pearson3.sf(mean * root_n, (standardised**3).mean() / root_n))
