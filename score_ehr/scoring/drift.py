"""Detect drift: compare totals over scored patients with those of the training cohort."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, expit
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from model_core.report.binned_scores import unbinned_patients
from model_core.report.schema import CodeWeight
from model_core.scoring.threshold import threshold_from_report
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.features.encoding import EncodedCohort, Features
from score_ehr.report.data_summary import TrainingTotals
from score_ehr.report.schema import Report
from score_ehr.scoring import lab_drift
from score_ehr.scoring.patient_score import DriftContribution

_MIN_PATIENTS = 100
# A shift is reported only if it is statistically significant and also large enough to matter.
_SIGNIFICANCE_LEVEL = 1e-3
_STANDARD_ERRORS = 4
_MIN_RATE_RATIO = 1.5
_MIN_UNKNOWN_INCREASE = 0.04
# If this many patients are expected to have an anchor, under 1% of cohorts have none by chance.
_MIN_EXPECTED_PATIENTS = 5
_ASSUMED_ANCHOR_RATE = 0.02  # for model format 1, which did not store the rates


class ValueRates(TypedDict):
    """The share of patients with a value, and the shares of those beyond training's outer 10%."""

    measured: float
    high: float
    low: float


class ScoreRates(TypedDict):
    patients: int
    mean_gamma: float | None
    flagged: float | None
    unknown_codes: float | None
    anchors: dict[str, float]
    lab_values: dict[str, ValueRates]  # for the analytes that affect the scores


@dataclass
class ScoreTotals:
    """Totals over a set of scored patients."""

    patients: int = 0
    gamma: float = 0.0
    flagged: int = 0
    codes: int = 0
    unknown_codes: int = 0
    anchors: dict[str, int] = field(default_factory=dict)
    lab_values: lab_drift.ValueTotals = field(default_factory=dict)

    @classmethod
    def of_patients(
        cls, contributions: Sequence[DriftContribution], anchors: Mapping[str, Sequence[int]]
    ) -> Self:
        gammas, flags, codes, unknown, columns, tails = zip(*contributions, strict=True)
        anchor_counts = {
            name: sum(
                not patient_columns.isdisjoint(anchor_columns)
                for patient_columns in columns
                if patient_columns
            )
            for name, anchor_columns in anchors.items()
        }
        by_analyte = defaultdict(list)
        for name, tail in (item for patient in tails for item in patient.items()):
            by_analyte[name].append(tail)
        values = {name: lab_drift.count_tails(found) for name, found in by_analyte.items()}
        return cls(
            len(contributions),
            sum(gammas),
            sum(flags),
            sum(codes),
            sum(unknown),
            anchor_counts,
            values,
        )

    @classmethod
    def of_cohort(
        cls,
        cohort: EncodedCohort,
        anchors: Mapping[str, Sequence[int]],
        watched: Mapping[int, str],
        is_included: NDArray[np.bool_],
    ) -> Self:
        """Total some rows. `gamma` and `flagged` are zero until they have been scored."""
        anchor_counts = {
            name: int(np.count_nonzero(cohort.counts[:, list(columns)].sum(axis=1)[is_included]))
            for name, columns in anchors.items()
        }
        values = lab_drift.cohort_totals(cohort.lab_values, watched, is_included)
        return cls(int(is_included.sum()), 0.0, 0, *cohort.presence_counts, anchor_counts, values)

    @classmethod
    def total(cls, parts: Iterable["ScoreTotals"]) -> Self:
        total, anchors = cls(), Counter[str]()
        for part in parts:
            for name in ("patients", "gamma", "flagged", "codes", "unknown_codes"):
                setattr(total, name, getattr(total, name) + getattr(part, name))
            anchors.update(part.anchors)
            for name, numbers in part.lab_values.items():
                total.lab_values[name] = np.add(total.lab_values.get(name, 0), numbers).tolist()
        total.anchors = dict(anchors)
        return total

    def rates(self) -> ScoreRates:
        patients = max(self.patients, 1)
        return ScoreRates(
            patients=self.patients,
            mean_gamma=self.gamma / patients,
            flagged=self.flagged / patients,
            unknown_codes=self.unknown_codes / max(self.codes, 1),
            anchors={name: count / patients for name, count in self.anchors.items()},
            lab_values=_value_rates(self.lab_values, patients),
        )


def _value_rates(totals: lab_drift.ValueTotals, patients: int) -> dict[str, ValueRates]:
    return {
        name: ValueRates(measured=n / patients, high=high / max(n, 1), low=low / max(n, 1))
        for name, (n, high, low) in totals.items()
    }


def training_totals(
    cohort: EncodedCohort,
    features: Features,
    anchors: list[list[int]],
    weights: Sequence[CodeWeight],
) -> TrainingTotals:
    watched = lab_drift.influential_analytes(features.labs, weights) if features.labs else {}
    by_name = {features.columns[columns[0]]: columns for columns in anchors}
    totals = ScoreTotals.of_cohort(cohort, by_name, watched, np.ones(len(cohort.covariates), bool))
    stored = TrainingTotals(
        rows=totals.patients,
        anchors=totals.anchors,
        unknown_share=totals.unknown_codes / max(totals.codes, 1),
    )
    if watched:
        stored["lab_values"] = lab_drift.without_small_groups(totals.lab_values)
    return stored


def training_rates(report: Report) -> ScoreRates | None:
    """Return the training cohort's rates, or None for model format 1, which did not store them."""
    if "feed" not in report:
        return None
    totals = report["feed"]
    mean_gamma = flagged = None
    if "binned" in report and (scores := unbinned_patients(report["binned"])) is not None:
        flags = threshold_from_report(report).flags(scores.log_odds)
        mean_gamma = float(np.average(expit(scores.log_odds), weights=scores.weights))
        flagged = float(np.average(flags, weights=scores.weights))
    return ScoreRates(
        patients=totals["rows"],
        mean_gamma=mean_gamma,
        flagged=flagged,
        unknown_codes=totals["unknown_share"],
        anchors={name: count / totals["rows"] for name, count in totals["anchors"].items()},
        lab_values=_value_rates(totals.get("lab_values", {}), totals["rows"]),
    )


def drift_warnings(training: ScoreRates | None, totals: ScoreTotals) -> list[Diagnostic]:
    if training is None or totals.patients < _MIN_PATIENTS:
        return []
    if not (shifts := list(_describe_shifts(training, totals.rates()))):
        return []
    return [
        CohortWarning.drift(
            f"These {totals.patients:,} patients differ clearly from the training cohort: "
            f"{'; '.join(shifts)}. Unless they were selected to differ, check the source "
            "data, and validate the model again.",
        )
    ]


def missing_anchors(report: Report, totals: ScoreTotals) -> list[str]:
    """Return the anchors that no patient has, although the training rates predict several."""
    training = training_rates(report)
    rates = (
        dict.fromkeys(totals.anchors, _ASSUMED_ANCHOR_RATE)
        if training is None
        else training["anchors"]
    )
    return [
        anchor
        for anchor, rate in rates.items()
        if not totals.anchors.get(anchor) and rate * totals.patients >= _MIN_EXPECTED_PATIENTS
    ]


def missing_analytes(report: Report, totals: ScoreTotals) -> list[str]:
    """Return the influential analytes that no patient has, although several would be expected."""
    training = training_rates(report)
    return [
        name
        for name, rates in (training["lab_values"] if training else {}).items()
        if not totals.lab_values.get(name, [0])[0]
        and rates["measured"] * totals.patients >= _MIN_EXPECTED_PATIENTS
    ]


def _describe_shifts(training: ScoreRates, current: ScoreRates) -> Iterator[str]:
    """Describe each rate that differs clearly from its value in training."""
    sizes = training["patients"], current["patients"]
    for anchor, before in training["anchors"].items():
        if _has_shifted(before, after := current["anchors"].get(anchor, 0.0), *sizes):
            yield f"{after:.1%} have the anchor {quote(anchor)}, against {before:.1%}"
    for name, rates in training["lab_values"].items():
        yield from _describe_value_shifts(name, rates, current["lab_values"].get(name), sizes)
    usual, unknown = training["unknown_codes"] or 0, current["unknown_codes"] or 0
    # A patient's codes are correlated, so each patient counts as only two observations.
    standard_error = np.sqrt(unknown * (1 - unknown) / (2 * current["patients"]))
    if unknown - usual > max(_MIN_UNKNOWN_INCREASE, _STANDARD_ERRORS * standard_error):
        yield f"{unknown:.1%} of their codes are unknown, against {usual:.1%}"
    usual_flagged, flagged = training["flagged"], current["flagged"] or 0
    # The training share comes from γ in 200 bins, so it may be off by half a percentage point.
    if (
        usual_flagged is not None
        and abs(flagged - usual_flagged) > 0.01
        and _has_shifted(usual_flagged, flagged, *sizes)
    ):
        yield f"{flagged:.1%} are flagged, against {usual_flagged:.1%}"
    usual_mean, mean = training["mean_gamma"], current["mean_gamma"] or 0
    if usual_mean is not None and _has_shifted(usual_mean, mean, *sizes):
        yield f"their mean γ is {mean:.3f}, against {usual_mean:.3f}"


def _describe_value_shifts(
    name: str, before: ValueRates, after: ValueRates | None, sizes: tuple[int, int]
) -> Iterator[str]:
    after = after or ValueRates(measured=0, high=0, low=0)
    if _has_shifted(before["measured"], after["measured"], *sizes):
        share, usual = after["measured"], before["measured"]
        yield f"{share:.1%} have a value of {quote(name)}, against {usual:.1%}"
    tested = round(before["measured"] * sizes[0]), round(after["measured"] * sizes[1])
    for side in ("high", "low"):
        # A share of zero in training may stand for a number that was too small to store.
        share, usual = after[side], before[side]
        if usual and min(tested) and _has_shifted(usual, share, *tested):
            yield f"{share:.1%} of the values of {quote(name)} are {side}, against {usual:.1%}"


def _has_shifted(before: float, after: float, size_before: int, size_after: int) -> bool:
    """Whether two rates differ by a large factor, and significantly in a binomial test.

    If the rates were equal, the events would be split between the two cohorts in proportion to
    their sizes.
    """
    if max(before, after) <= _MIN_RATE_RATIO * min(before, after):
        return False
    events_before, events_after = round(before * size_before), round(after * size_after)
    fewer, size = (events_after, size_after) if after < before else (events_before, size_before)
    return bool(
        bdtr(fewer, events_before + events_after, size / (size_before + size_after))
        < _SIGNIFICANCE_LEVEL
    )
