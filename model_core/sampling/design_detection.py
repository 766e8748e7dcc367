"""Work out how the charts were picked, when nobody has said."""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy
from scipy.stats import binom

from model_core.datatypes import UNLABELLED, Array, CohortArrays
from model_core.sampling.design import SamplingDesign, declared_design, equal_weights
from model_core.sampling.selection_bias import (
    Trait,
    lopsided_codes,
    share_is_unlikely,
    usual_traits,
)
from model_core.scoring.chart_coverage import Condition
from model_core.validation.label_leaks import filled_only_where_labelled

_FEWEST_MATCHED = 40
_RARER_THAN_MATCHED = np.arange(1, 9) / 20
_MOST_CONDITIONS = 3
# A part of the cohort is not covered if it holds no more charts than this, and should hold many.
_STRAY_CHARTS = 4
_SMALLEST_PART = 0.03
_CHANCE_OF_NO_CHARTS = 1e-4
# A rule that people can read is chosen over one on a score, unless this much less likely.
_PLAIN_RULE_ODDS = 1000
_FEWEST_IN_A_STRATUM = 8
_MOST_SPLITS = 3
_SPLIT_EVIDENCE = 9.0  # a likelihood-ratio statistic


def find_design(
    cohort: CohortArrays,
    anchors: tuple[int, ...],
    prevalence: float | None,
    score: Trait | None = None,
) -> SamplingDesign:
    labels, charts = cohort.labels, cohort.labelled
    if cohort.weights is not None and cohort.strata is not None:
        return declared_design(labels, cohort.weights, cohort.strata, prevalence)
    if len(charts) == len(labels):
        return equal_weights("complete", labels, prevalence)

    leaky_codes, leaky_covariates = filled_only_where_labelled(cohort, anchors)
    patients, everyone = len(np.unique(cohort.groups[charts])), np.arange(len(labels))
    traits = usual_traits(cohort, anchors, leaky_covariates) + ([score] if score else [])
    if leaky_codes or leaky_covariates:  # sums of many columns have the leak in them
        traits = [
            trait
            for trait in traits
            if np.count_nonzero(trait.measure.weights) <= max(len(anchors), 1)
        ]
    traits += lopsided_codes(cohort, patients, leaky_codes | set(anchors))
    differing = _differing(traits, cohort, everyone)
    differences = [trait.comparison(everyone, charts) for trait in differing]
    if prevalence is not None:
        share = labels[charts].mean()
        if share_is_unlikely(share, prevalence, patients, 0.002):
            differences.insert(
                0,
                f"{share:.0%} of the charts are cases, against a given {prevalence:.1%}",
            )
        if differences and _classes_mix_to_cohort(differing, labels, prevalence):
            return replace(equal_weights("by_outcome", labels, prevalence), differences=differences)
    elif (
        differences
        and _is_matched(cohort, anchors)
        and any(_classes_mix_to_cohort(differing, labels, share) for share in _RARER_THAN_MATCHED)
    ):
        return replace(equal_weights("by_outcome", labels, None), differences=differences)

    conditions, covered = _coverage(traits, cohort)
    if not differences and not conditions:
        return equal_weights("random", labels, prevalence)
    if not differing:
        differences += [f"hardly a chart has {condition.others}" for condition in conditions]
    answered, rows = (labels != UNLABELLED) & covered, np.flatnonzero(covered)
    weights, strata = np.zeros(len(labels)), np.zeros(len(labels), dtype=int)
    must_split = bool(_differing(traits, cohort, rows) if conditions else differing)
    for number, cell in enumerate(_cells(traits, rows, answered, _MOST_SPLITS, must_split)):
        weights[cell], strata[cell] = answered[cell] / answered[cell].mean(), number
    # The prevalence given is that of the whole cohort, which a part need not share.
    known = None if conditions else prevalence
    return SamplingDesign("reweighted", weights, strata, covered, known, conditions, differences)


def _differing(traits: list[Trait], cohort: CohortArrays, rows: Array) -> list[Trait]:
    charts = rows[cohort.labels[rows] != UNLABELLED]
    patients = len(np.unique(cohort.groups[charts]))
    matched = 2 * cohort.labels[charts].sum() == len(charts) >= _FEWEST_MATCHED
    return [trait for trait in traits if trait.differs(rows, charts, patients, matched)]


def _is_matched(cohort: CohortArrays, anchors: tuple[int, ...]) -> bool:
    """As many cases as controls, and not because half of the charts have an anchor."""
    charts = cohort.labelled
    halves = cohort.labels[charts].sum(), np.count_nonzero(cohort.total_of(anchors)[charts])
    return bool(2 * halves[0] == len(charts) >= _FEWEST_MATCHED and 2 * halves[1] != len(charts))


def _classes_mix_to_cohort(traits: list[Trait], labels: Array, prevalence: float) -> bool:
    """They do if the charts were picked by their outcome alone."""
    classes, shares = [labels == 0, labels == 1], np.array([1 - prevalence, prevalence])
    if not all(rows.any() for rows in classes):
        return False
    for trait in traits:
        mixed = shares @ [trait.shown[rows].mean() for rows in classes]
        variances = [
            (trait.shown[rows].var() + trait.shown.var() / 10) / rows.sum() for rows in classes
        ]
        if abs(mixed - trait.shown.mean()) > 3 * np.sqrt(shares**2 @ variances):
            return False
    return True


def _coverage(traits: list[Trait], cohort: CohortArrays) -> tuple[tuple[Condition, ...], Array]:
    """Peel off, one by one, the parts of the cohort that hold next to no chart."""
    conditions: list[Condition] = []
    covered, answered = np.ones(len(cohort.labels), dtype=bool), cohort.labels != UNLABELLED
    while len(conditions) < _MOST_CONDITIONS:
        charts = covered & answered
        patients = len(np.unique(cohort.groups[charts]))
        gaps = [
            (gap, trait, sign)
            for trait in traits
            for sign in (1, -1)
            if (
                gap := _widest_gap(
                    sign * trait.values[covered], sign * trait.values[charts], patients
                )
            )
        ]
        if not gaps:
            break
        (_, bound), trait, sign = min(
            gaps, key=lambda each: each[0][0] + np.log(_PLAIN_RULE_ODDS) * (each[1].kind != "count")
        )
        condition = trait.condition(sign, sign * bound)
        if condition.holds_for(trait.values[covered]).all():
            break
        conditions.append(condition)
        covered = covered & condition.holds_for(trait.values)
    return tuple(conditions), covered


def _widest_gap(values: Array, of_charts: Array, patients: int) -> tuple[float, float] | None:
    """The log chance that so few charts lie below a bound, and that bound, if it is small."""
    bounds = np.unique(np.sort(of_charts)[: _STRAY_CHARTS + 1])
    shares = (values[:, None] < bounds).mean(axis=0)
    strays = (of_charts[:, None] < bounds).sum(axis=0)
    with np.errstate(divide="ignore"):
        empty = patients * np.log1p(-shares)
        log_chances = np.where(strays > 0, binom.logcdf(strays, patients, shares), empty)
    log_chances[(shares < _SMALLEST_PART) | (8 * strays > patients * shares)] = 0
    best = int(log_chances.argmin())
    is_gap = log_chances[best] < np.log(_CHANCE_OF_NO_CHARTS)
    return (float(log_chances[best]), float(bounds[best])) if is_gap else None


def _cells(
    traits: list[Trait], rows: Array, answered: Array, splits: int, must_split: bool
) -> list[Array]:
    """Split the rows again and again where the share that was reviewed changes most."""
    charts = rows[answered[rows]]
    best, below = 0.0 if must_split else _SPLIT_EVIDENCE, None
    for trait in traits if splits else ():
        cuts = np.unique(
            np.quantile(trait.values[charts], np.linspace(0.1, 0.9, 9), method="lower")
        )
        found = (trait.values[charts, None] <= cuts).sum(axis=0)
        expected = len(charts) * (trait.values[rows, None] <= cuts).mean(axis=0)
        usable = np.minimum(found, len(charts) - found) >= _FEWEST_IN_A_STRATUM
        if usable.any():
            sides = [(found, expected), (len(charts) - found, len(charts) - expected)]
            evidence = 2 * sum(
                xlogy(seen[usable], seen[usable] / due[usable]) for seen, due in sides
            )
            if np.max(evidence) > best:
                best, below = (
                    np.max(evidence),
                    trait.values[rows] <= cuts[usable][np.argmax(evidence)],
                )
    if below is None:
        return [rows]
    parts = rows[below], rows[~below]
    return [cell for part in parts for cell in _cells(traits, part, answered, splits - 1, False)]
