"""Sums over scored patients, and whether they have clearly shifted from training's."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import bdtr, expit
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from model_core.report.binned_scores import unbinned_patients
from model_core.scoring.threshold import threshold_of
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.features.encoding import EncodedCohort, Features
from score_ehr.report.data_summary import TrainingTotals
from score_ehr.report.schema import Report
from score_ehr.scoring.patient_score import DriftContribution

FEWEST_PATIENTS = 100
# A shift is clear if chance cannot explain it, and it is also large enough to matter.
_CHANCE, _ERRORS = 1e-3, 4
_FACTOR = 1.5
_MORE_UNKNOWN = 0.04
# With this many patients expected, none is found by chance in under 1% of cohorts.
_FEWEST_EXPECTED = 5
_ASSUMED_RATE = 0.02  # of each anchor, for a model of format 1


class ScoreRates(TypedDict):
    patients: int
    mean_gamma: float | None
    flagged: float | None
    unknown_codes: float | None
    anchors: dict[str, float]


@dataclass
class ScoreTotals:
    patients: int = 0
    gamma: float = 0.0
    flagged: int = 0
    codes: int = 0
    unknown_codes: int = 0
    anchors: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of_patients(
        cls, traces: Sequence[DriftContribution], anchors: Mapping[str, Sequence[int]]
    ) -> Self:
        gammas, flags, codes, unknown, columns = zip(*traces, strict=True)
        having = {
            name: sum(not own.isdisjoint(of) for own in columns if own)
            for name, of in anchors.items()
        }
        return cls(len(traces), sum(gammas), sum(flags), sum(codes), sum(unknown), having)

    @classmethod
    def of_cohort(cls, cohort: EncodedCohort, anchors: Mapping[str, Sequence[int]]) -> Self:
        """Without its scores, which are added as they come."""
        having = {
            name: int(np.count_nonzero(cohort.counts[:, list(of)].sum(axis=1)))
            for name, of in anchors.items()
        }
        return cls(cohort.counts.shape[0], 0.0, 0, *cohort.present, having)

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
            anchors={name: having / patients for name, having in self.anchors.items()},
        )


def training_totals(
    cohort: EncodedCohort, features: Features, anchors: list[list[int]]
) -> TrainingTotals:
    sums = ScoreTotals.of_cohort(
        cohort, {features.codes[columns[0]]: columns for columns in anchors}
    )
    return TrainingTotals(
        rows=sums.patients,
        anchors=sums.anchors,
        unknown_share=sums.unknown_codes / max(sums.codes, 1),
    )


def training_rates(report: Report) -> ScoreRates | None:
    """Return the training cohort's rates, or None for model format 1, which did not store them."""
    if "feed" not in report:
        return None
    totals = report["feed"]
    mean_gamma = flagged = None
    if "binned" in report and (scores := unbinned_patients(report["binned"])) is not None:
        flags = threshold_of(report).flags(scores.log_odds)
        mean_gamma = float(np.average(expit(scores.log_odds), weights=scores.weights))
        flagged = float(np.average(flags, weights=scores.weights))
    return ScoreRates(
        patients=totals["rows"],
        mean_gamma=mean_gamma,
        flagged=flagged,
        unknown_codes=totals["unknown_share"],
        anchors={name: count / totals["rows"] for name, count in totals["anchors"].items()},
    )


def drift_warnings(training: ScoreRates | None, sums: ScoreTotals) -> list[Diagnostic]:
    if training is None or sums.patients < FEWEST_PATIENTS:
        return []
    if not (shifts := list(_shifts(training, sums.rates()))):
        return []
    return [
        CohortWarning.drift(
            f"These {sums.patients:,} patients differ clearly from the training cohort: "
            f"{'; '.join(shifts)}. Unless they were selected to differ, check the feed, and "
            "validate the model again.",
        )
    ]


def missing_anchors(report: Report, sums: ScoreTotals) -> list[str]:
    """The anchors that no patient has, where training's rates say that several should."""
    training = training_rates(report)
    rates = dict.fromkeys(sums.anchors, _ASSUMED_RATE) if training is None else training["anchors"]
    return [
        anchor
        for anchor, rate in rates.items()
        if not sums.anchors.get(anchor) and rate * sums.patients >= _FEWEST_EXPECTED
    ]


def _shifts(then: ScoreRates, now: ScoreRates) -> Iterator[str]:
    sizes = then["patients"], now["patients"]
    for anchor, before in then["anchors"].items():
        if _has_shifted(before, after := now["anchors"].get(anchor, 0.0), *sizes):
            yield f"{after:.1%} have the anchor {quote(anchor)}, against {before:.1%}"
    usual, unknown = then["unknown_codes"] or 0, now["unknown_codes"] or 0
    # One patient's codes go together, so a patient is taken to be worth two.
    if unknown - usual > max(
        _MORE_UNKNOWN, _ERRORS * np.sqrt(unknown * (1 - unknown) / (2 * sizes[1]))
    ):
        yield f"{unknown:.1%} of their codes are unknown, against {usual:.1%}"
    flagged = then["flagged"], now["flagged"] or 0
    # Training's share is read from γ in 200 bins, so it may be half a point off.
    if (
        flagged[0] is not None
        and abs(flagged[1] - flagged[0]) > 0.01
        and _has_shifted(flagged[0], flagged[1], *sizes)
    ):
        yield f"{flagged[1]:.1%} are flagged, against {flagged[0]:.1%}"
    means = then["mean_gamma"], now["mean_gamma"] or 0
    if means[0] is not None and _has_shifted(means[0], means[1], *sizes):
        yield f"their mean γ is {means[1]:.3f}, against {means[0]:.3f}"


def _has_shifted(before: float, after: float, rows: int, patients: int) -> bool:
    """If the rate were the same, the events would fall to each side as its patients do."""
    if max(before, after) <= _FACTOR * min(before, after):
        return False
    then, now = round(before * rows), round(after * patients)
    fewer, size = (now, patients) if after < before else (then, rows)
    return bool(bdtr(fewer, then + now, size / (rows + patients)) < _CHANCE)
