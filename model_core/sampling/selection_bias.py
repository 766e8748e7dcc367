"""The ways in which reviewed charts may differ from the cohort, and a test of each.

The tests' levels add up to under 3%, which is how often random charts raise the alarm.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse, stats
from scipy.special import betainc, expit

from model_core.counts import map_entries
from model_core.datatypes import Array, CohortArrays
from model_core.scoring.chart_coverage import Condition, Measure

# Charts are usually picked for being likely cases, so most of the level goes to that.
_HIGHER_SCORE, _ANY_ANCHOR, _OTHER_KIND = 0.015, 0.004, 0.002
# With as many cases as controls, the charts have already given away how they were picked.
_HIGHER_SCORE_IF_MATCHED = 0.1
# Thousands of charts show differences too small to matter. In standard deviations:
_LEAST_DIFFERENCE = 0.12
_MOST_CODES = 3


@dataclass(frozen=True)
class Trait:
    """`values` are what `measure` gives each row, and `shown` what a message averages."""

    name: str
    kind: Literal["count", "amount", "score"]
    measure: Measure
    values: Array
    shown: Array
    level: float = _OTHER_KIND

    def differs(self, cohort: Array, charts: Array, patients: int, matched: bool) -> bool:
        """Between these rows, beyond chance for so many `patients`."""
        shown, ranks = self.shown[cohort], stats.rankdata(self.values[cohort]) / len(cohort)
        among = np.searchsorted(cohort, charts)
        if self.kind == "count":
            chance = _two_sided(shown[among].mean(), shown.mean(), patients)
            if chance < self.level and _is_large(shown, among):
                return True
        higher = _HIGHER_SCORE_IF_MATCHED if matched else _HIGHER_SCORE
        if self.kind == "score" and _chance_of_higher(shown, among, patients) < higher:
            return True
        tests = (sign * part for part in (ranks, np.abs(ranks - 0.5)) for sign in (1, -1))
        return any(_chance_of_higher(each, among, patients) < self.level / 8 for each in tests)

    def comparison(self, cohort: Array, charts: Array) -> str:
        among, overall = self.shown[charts].mean(), self.shown[cohort].mean()
        if self.kind != "count":
            return f"{self.name} averages {among:.3g} in the charts and {overall:.3g} in the cohort"
        if abs(among - overall) > 0.05:
            return f"{among:.0%} of the charts have {self.name}, and {overall:.0%} of the cohort"
        among, overall = self.values[charts].mean(), self.values[cohort].mean()
        return f"a chart has {self.name} {among:.2g} times on average, and the cohort {overall:.2g}"

    def condition(self, sign: int, bound: float) -> Condition:
        """That a patient lies on the `sign` side of the bound, or at it."""
        if self.kind == "amount":  # rounded outwards, so that it is no one patient's value
            step = 10 ** np.floor(np.log10(self.values.std() / 5))
            bound = sign * np.floor(sign * bound / step + 1e-9) * step - sign * step * 1e-6
            others = (
                f"{self.name} {'below' if sign > 0 else 'above'} {round(bound / step) * step:.6g}"
            )
        elif self.kind == "score":
            bound = sign * (np.floor(sign * bound * 100) - 0.5) / 100
            others = f"a {'low' if sign > 0 else 'high'} score"
        elif (sign, bound) == (1, 1):
            others = "no anchor code" if self.name == _ANCHORS else f"no count of {self.name}"
        elif (sign, bound) == (-1, 0):
            others = self.name
        else:
            others = f"{self.name} {'fewer' if sign > 0 else 'more'} than {bound:.0f} times"
        return Condition(self.measure, sign, float(bound), others)


_ANCHORS = "an anchor code"


def score_trait(name: str, measure: Measure, values: Array, log_odds: Array) -> Trait:
    return Trait(name, "score", measure, values, expit(log_odds))


def usual_traits(
    cohort: CohortArrays, anchors: tuple[int, ...], skipped_covariates: set[int]
) -> list[Trait]:
    """The anchors, together and each; the covariates; and the size of the record."""
    traits = [_count_trait(cohort, anchors, _ANCHORS, _ANY_ANCHOR)] if anchors else []
    if len(anchors) > 1:
        level = _OTHER_KIND / len(anchors)
        traits += [_count_trait(cohort, (j,), repr(cohort.code_names[j]), level) for j in anchors]
    width = cohort.covariates.shape[1]
    for k in sorted(set(range(width)) - skipped_covariates):
        column, measure = cohort.covariates[:, k], Measure("covariates", np.eye(width)[k])
        name, level = cohort.covariate_names[k], 2 * _OTHER_KIND / width
        traits.append(Trait(name, "amount", measure, column, column, level))
    sizes, every_code = (
        cohort.counts.sum(axis=1),
        Measure("counts", np.ones(cohort.counts.shape[1])),
    )
    return [*traits, Trait("the total count", "amount", every_code, sizes, sizes)]


def lopsided_codes(cohort: CohortArrays, patients: int, skipped: set[int]) -> list[Trait]:
    """The few codes whose share of the charts is furthest from the cohort's, beyond chance."""
    present = map_entries(np.sign, sparse.csr_array(cohort.counts))
    among = present[cohort.labelled].sum(axis=0) / len(cohort.labelled)
    overall = present.sum(axis=0) / present.shape[0]
    codes = np.setdiff1d(np.flatnonzero(np.abs(among - overall) > 0.1), list(skipped))
    chances = _two_sided(among[codes], overall[codes], patients)
    level = _OTHER_KIND / max(int((overall > 0.005).sum()), 1)
    furthest = [codes[k] for k in np.argsort(chances)[:_MOST_CODES] if chances[k] < level]
    return [_count_trait(cohort, (j,), repr(cohort.code_names[j]), level) for j in furthest]


def _count_trait(cohort: CohortArrays, codes: tuple[int, ...], name: str, level: float) -> Trait:
    weights = np.bincount(codes, minlength=cohort.counts.shape[1]).astype(float)
    totals = cohort.counts @ weights
    return Trait(name, "count", Measure("counts", weights), totals, np.sign(totals), level)


def share_is_unlikely(among: float, overall: float, patients: int, level: float) -> bool:
    return bool(_two_sided(among, overall, patients) < level)


def _two_sided(among: Array | float, overall: Array | float, patients: int) -> Array:
    """The binomial chance of a share so far from the overall one."""
    hits, misses = among * patients + 1e-9, (1 - among) * patients + 1e-9
    tails = betainc(hits, misses + 1, overall), betainc(misses, hits + 1, 1 - overall)
    return np.asarray(np.where(among == overall, 1, 2 * np.minimum(*tails)))


def _is_large(values: Array, among: Array) -> bool:
    return bool(
        abs(values[among].mean() - values.mean()) > _LEAST_DIFFERENCE * values.std() + 1e-12
    )


def _chance_of_higher(values: Array, among: Array, patients: int) -> float:
    """Of so high a mean in a random sample. It allows for skew, which rare cases bring."""
    if not _is_large(values, among):
        return 1.0
    standard = (values - values.mean()) / values.std()
    root = np.sqrt(patients)
    # Half a step back, since the mean of a trait with few values moves by jumps.
    mean = standard[among].mean() - np.diff(np.unique(standard)).min() / (2 * patients)
    return float(stats.pearson3.sf(mean * root, (standard**3).mean() / root))
