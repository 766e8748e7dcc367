"""Infer how the charts were selected when they come without sampling weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy
from scipy.stats import binom

from model_core.datatypes import UNLABELLED, Array, CohortArrays, count_patients
from model_core.sampling.design import SamplingDesign, declared_design, equal_weights
from model_core.sampling.selection_bias import (
    Trait,
    imbalanced_codes,
    proportion_differs,
    standard_traits,
)
from model_core.scoring.groups_without_charts import Condition
from model_core.validation.label_leaks import filled_only_where_labelled

# Equal numbers of cases and controls suggest a case-control sample, given this many charts.
_MIN_BALANCED_CHARTS = 40
_CANDIDATE_PREVALENCES = np.arange(1, 9) / 20
_MAX_CONDITIONS = 3
# A part of the cohort is not covered if it has at most this many charts and should have many.
_MAX_STRAY_CHARTS = 4
_MIN_UNCOVERED_SHARE = 0.03
_GAP_SIGNIFICANCE = 1e-4
# A condition on a code is easier to read, so another kind needs a p-value this many times smaller.
_CODE_CONDITION_PREFERENCE = 1000
_MIN_CHARTS_PER_STRATUM = 8
_MAX_SPLIT_DEPTH = 3
_MIN_SPLIT_EVIDENCE = 9.0  # a likelihood-ratio statistic


class _Gap(NamedTuple):
    """A range at one end of a trait's values that contains almost no chart."""

    log_p_value: float
    trait: Trait
    sign: int  # 1 if the range is below the bound, and -1 if it is above
    bound: float


def find_design(
    cohort: CohortArrays,
    anchors: tuple[int, ...],
    prevalence: float | None,
    score: Trait | None = None,
) -> SamplingDesign:
    """Return the declared design, or else infer one by comparing the charts with the cohort."""
    labels, charts = cohort.labels, cohort.labelled
    if cohort.weights is not None and cohort.strata is not None:
        return declared_design(labels, cohort.weights, cohort.strata, prevalence)
    if len(charts) == len(labels):
        return equal_weights("complete", labels, prevalence)

    n_patients, all_rows = count_patients(cohort.groups[charts]), np.arange(len(labels))
    traits = _traits_to_compare(cohort, anchors, score, n_patients)
    differing = _differing_traits(traits, cohort, all_rows)
    differences = [trait.describe_difference(all_rows, charts) for trait in differing]
    if prevalence is not None:
        case_share = labels[charts].mean()
        if proportion_differs(case_share, prevalence, n_patients, 0.002):
            differences.insert(
                0,
                f"{case_share:.0%} of the charts are cases, but the given prevalence is "
                f"{prevalence:.1%}",
            )
        if differences and _outcome_explains(differing, labels, prevalence):
            return replace(equal_weights("by_outcome", labels, prevalence), differences=differences)
    elif (
        differences
        and _looks_like_case_control(cohort, anchors)
        and any(_outcome_explains(differing, labels, share) for share in _CANDIDATE_PREVALENCES)
    ):
        return replace(equal_weights("by_outcome", labels, None), differences=differences)

    conditions, covered = _find_coverage(traits, cohort)
    if not differences and not conditions:
        return equal_weights("random", labels, prevalence)
    if not differing:
        differences += [f"almost no chart has {condition.others}" for condition in conditions]
    answered, rows = (labels != UNLABELLED) & covered, np.flatnonzero(covered)
    weights, strata = np.zeros(len(labels)), np.zeros(len(labels), dtype=int)
    must_split = bool(_differing_traits(traits, cohort, rows) if conditions else differing)
    for number, part in enumerate(_stratify(traits, rows, answered, _MAX_SPLIT_DEPTH, must_split)):
        weights[part], strata[part] = answered[part] / answered[part].mean(), number
    if conditions:
        prevalence = None  # it is that of the whole cohort, and the covered part may differ
    return SamplingDesign(
        "reweighted", weights, strata, covered, prevalence, conditions, differences
    )


def _traits_to_compare(
    cohort: CohortArrays, anchors: tuple[int, ...], score: Trait | None, n_patients: int
) -> list[Trait]:
    """List the traits, leaving out columns that were filled in during the review."""
    leaky_codes, leaky_covariates = filled_only_where_labelled(cohort, anchors)
    traits = standard_traits(cohort, anchors, leaky_covariates)
    if score is not None:
        traits.append(score)
    if leaky_codes or leaky_covariates:  # a sum of many columns would include the leak
        max_columns = max(len(anchors), 1)
        traits = [
            trait for trait in traits if np.count_nonzero(trait.measure.weights) <= max_columns
        ]
    return traits + imbalanced_codes(cohort, n_patients, leaky_codes | set(anchors))


def _differing_traits(traits: list[Trait], cohort: CohortArrays, rows: Array) -> list[Trait]:
    charts = rows[cohort.labels[rows] != UNLABELLED]
    n_patients = count_patients(cohort.groups[charts])
    balanced = _is_balanced(cohort.labels[charts])
    return [trait for trait in traits if trait.differs(rows, charts, n_patients, balanced)]


def _is_balanced(labels: Array) -> bool:
    return bool(len(labels) >= _MIN_BALANCED_CHARTS and 2 * labels.sum() == len(labels))


def _looks_like_case_control(cohort: CohortArrays, anchors: tuple[int, ...]) -> bool:
    """Return whether half of the charts are cases, and not because half have an anchor code."""
    charts = cohort.labelled
    n_anchored = np.count_nonzero(cohort.total_count(anchors)[charts])
    return _is_balanced(cohort.labels[charts]) and bool(2 * n_anchored != len(charts))


def _outcome_explains(traits: list[Trait], labels: Array, prevalence: float) -> bool:
    """Return whether selection by outcome alone explains the differences in these traits.

    If it does, the cases and controls match the cohort when they are mixed at the prevalence.
    """
    classes, shares = [labels == 0, labels == 1], np.array([1 - prevalence, prevalence])
    if not all(rows.any() for rows in classes):
        return False
    for trait in traits:
        values = trait.reported_values
        mixed_mean = shares @ [values[rows].mean() for rows in classes]
        variances = [(values[rows].var() + values.var() / 10) / rows.sum() for rows in classes]
        if abs(mixed_mean - values.mean()) > 3 * np.sqrt(shares**2 @ variances):
            return False
    return True


def _find_coverage(
    traits: list[Trait], cohort: CohortArrays
) -> tuple[tuple[Condition, ...], Array]:
    """Exclude, one at a time, the parts of the cohort that contain almost no chart.

    Return the conditions that define the remaining rows, and a mask of those rows.
    """
    conditions: list[Condition] = []
    covered, answered = np.ones(len(cohort.labels), dtype=bool), cohort.labels != UNLABELLED
    while len(conditions) < _MAX_CONDITIONS:
        charts = covered & answered
        n_patients = count_patients(cohort.groups[charts])
        gaps = [
            gap
            for trait in traits
            for sign in (1, -1)
            if (gap := _find_gap(trait, sign, covered, charts, n_patients))
        ]
        if not gaps:
            break
        best = min(gaps, key=_penalised_log_p_value)
        condition = best.trait.condition(best.sign, best.bound)
        if condition.holds_for(best.trait.values[covered]).all():
            break
        conditions.append(condition)
        covered = covered & condition.holds_for(best.trait.values)
    return tuple(conditions), covered


def _penalised_log_p_value(gap: _Gap) -> float:
    if gap.trait.kind == "count":
        return gap.log_p_value
    return float(gap.log_p_value + np.log(_CODE_CONDITION_PREFERENCE))


def _find_gap(trait: Trait, sign: int, rows: Array, charts: Array, n_patients: int) -> _Gap | None:
    """Return the most significant gap at one end of the trait, or None if none is significant."""
    values, chart_values = sign * trait.values[rows], sign * trait.values[charts]
    bounds = np.unique(np.sort(chart_values)[: _MAX_STRAY_CHARTS + 1])
    shares = (values[:, None] < bounds).mean(axis=0)
    strays = (chart_values[:, None] < bounds).sum(axis=0)
    with np.errstate(divide="ignore"):
        log_p_empty = n_patients * np.log1p(-shares)
        log_p_values = np.where(strays > 0, binom.logcdf(strays, n_patients, shares), log_p_empty)
    log_p_values[(shares < _MIN_UNCOVERED_SHARE) | (8 * strays > n_patients * shares)] = 0
    best = int(log_p_values.argmin())
    if log_p_values[best] < np.log(_GAP_SIGNIFICANCE):
        return _Gap(float(log_p_values[best]), trait, sign, sign * float(bounds[best]))
    return None


def _stratify(
    traits: list[Trait], rows: Array, answered: Array, depth: int, must_split: bool
) -> list[Array]:
    """Split the rows recursively, where the proportion that was reviewed changes most."""
    if not depth:
        return [rows]
    charts = rows[answered[rows]]
    best_evidence = 0.0 if must_split else _MIN_SPLIT_EVIDENCE
    is_below = None
    for trait in traits:
        cuts = np.unique(
            np.quantile(trait.values[charts], np.linspace(0.1, 0.9, 9), method="lower")
        )
        observed = (trait.values[charts, None] <= cuts).sum(axis=0)
        expected = len(charts) * (trait.values[rows, None] <= cuts).mean(axis=0)
        usable = np.minimum(observed, len(charts) - observed) >= _MIN_CHARTS_PER_STRATUM
        if not usable.any():
            continue
        cuts, observed, expected = cuts[usable], observed[usable], expected[usable]
        observed_above, expected_above = len(charts) - observed, len(charts) - expected
        evidence = 2 * (
            xlogy(observed, observed / expected)
            + xlogy(observed_above, observed_above / expected_above)
        )
        if evidence.max() > best_evidence:
            best_evidence = evidence.max()
            is_below = trait.values[rows] <= cuts[evidence.argmax()]
    if is_below is None:
        return [rows]
    sides = rows[is_below], rows[~is_below]
    return [part for side in sides for part in _stratify(traits, side, answered, depth - 1, False)]
