"""Detect drift: compare totals over scored patients with those of the training cohort."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import bdtr, expit
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from model_core.report.binned_scores import unbinned_patients
from model_core.scoring.threshold import threshold_from_report
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.features.encoding import EncodedCohort, Features
from score_ehr.report.data_summary import TrainingTotals
from score_ehr.report.schema import Report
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


class ScoreRates(TypedDict):
    patients: int
    mean_gamma: float | None
    flagged: float | None
    unknown_codes: float | None
    anchors: dict[str, float]


@dataclass
class ScoreTotals:
    """Totals over a set of scored patients."""

    patients: int = 0
    gamma: float = 0.0
    flagged: int = 0
    codes: int = 0
    unknown_codes: int = 0
    anchors: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of_patients(
        cls, contributions: Sequence[DriftContribution], anchors: Mapping[str, Sequence[int]]
    ) -> Self:
        gammas, flags, codes, unknown, columns = zip(*contributions, strict=True)
        anchor_counts = {
            name: sum(
                not patient_columns.isdisjoint(anchor_columns)
                for patient_columns in columns
                if patient_columns
            )
            for name, anchor_columns in anchors.items()
        }
        return cls(
            len(contributions), sum(gammas), sum(flags), sum(codes), sum(unknown), anchor_counts
        )

    @classmethod
    def of_cohort(cls, cohort: EncodedCohort, anchors: Mapping[str, Sequence[int]]) -> Self:
        """Total a cohort's codes. `gamma` and `flagged` are zero until it has been scored."""
        anchor_counts = {
            name: int(np.count_nonzero(cohort.counts[:, list(columns)].sum(axis=1)))
            for name, columns in anchors.items()
        }
        return cls(cohort.counts.shape[0], 0.0, 0, *cohort.presence_counts, anchor_counts)

    @classmethod
    def total(cls, parts: Iterable["ScoreTotals"]) -> Self:
        total, anchors = cls(), Counter[str]()
        for part in parts:
            for name in ("patients", "gamma", "flagged", "codes", "unknown_codes"):
                setattr(total, name, getattr(total, name) + getattr(part, name))
            anchors.update(part.anchors)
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
        )


def training_totals(
    cohort: EncodedCohort, features: Features, anchors: list[list[int]]
) -> TrainingTotals:
    totals = ScoreTotals.of_cohort(
        cohort, {features.codes[columns[0]]: columns for columns in anchors}
    )
    return TrainingTotals(
        rows=totals.patients,
        anchors=totals.anchors,
        unknown_share=totals.unknown_codes / max(totals.codes, 1),
    )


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


def _describe_shifts(training: ScoreRates, current: ScoreRates) -> Iterator[str]:
    """Describe each rate that differs clearly from its value in training."""
    sizes = training["patients"], current["patients"]
    for anchor, before in training["anchors"].items():
        if _has_shifted(before, after := current["anchors"].get(anchor, 0.0), *sizes):
            yield f"{after:.1%} have the anchor {quote(anchor)}, against {before:.1%}"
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
