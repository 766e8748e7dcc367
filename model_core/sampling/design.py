"""How the reviewed charts stand for the cohort: a weight and a stratum for each."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from model_core.datatypes import UNLABELLED, Array
from model_core.scoring.chart_coverage import Condition

Kind = Literal["complete", "random", "drawn", "reweighted", "by_outcome"]
_DESCRIPTIONS = {
    "complete": "Every row has a label. The figures hold for patients like these.",
    "random": "The charts look like a random sample of the cohort.",
    "drawn": "The charts were drawn with known probabilities, and are weighted by them.",
    "reweighted": "The charts are not a random sample, and were reweighted to match the cohort.",
    "by_outcome": "The charts look picked by their outcome, and were weighted to the prevalence.",
}


@dataclass(frozen=True)
class SamplingDesign:
    """Each array has an entry for each row. A weight of zero is a row that stands for nobody.

    The charts stand for the `covered` rows, which are those that meet the `conditions`.
    """

    kind: Kind
    weights: Array
    strata: Array
    covered: Array
    prevalence: float | None = None  # known, so that each class's weight is fixed
    conditions: tuple[Condition, ...] = ()
    differences: list[str] = field(default_factory=list)
    unanswered_share: float = 0.0  # of the weight, in strata from which no chart has a label

    def summary(self) -> dict[str, Any]:
        description = _DESCRIPTIONS[self.kind]
        if self.lacks_prevalence:
            description = (
                "The charts look picked by their outcome. AUC, sensitivity and specificity hold, "
                "but the other figures need the prevalence."
            )
        if self.conditions:
            description = (
                f"The figures are only for the {self.covered.mean():.0%} of the cohort that the "
                f"charts cover. They leave out patients with {self.others}."
            )
        return {
            "kind": self.kind,
            "description": description,
            "charts": int(np.count_nonzero(self.weights)),
            "effective_charts": float(self.weights.sum() ** 2 / (self.weights @ self.weights)),
            "covered_share": float(self.covered.mean()),
            "not_covered": [condition.others for condition in self.conditions],
            "differences": self.differences,
        }

    @property
    def lacks_prevalence(self) -> bool:
        return self.kind == "by_outcome" and self.prevalence is None

    @property
    def others(self) -> str:
        return " or ".join(condition.others for condition in self.conditions)


def equal_weights(kind: Kind, labels: Array, prevalence: float | None) -> SamplingDesign:
    weights, everyone = (labels != UNLABELLED).astype(float), np.ones(len(labels), dtype=bool)
    return SamplingDesign(kind, weights, np.zeros(len(labels), dtype=int), everyone, prevalence)


def declared_design(
    labels: Array, drawn: Array, strata: Array, prevalence: float | None
) -> SamplingDesign:
    """The answered charts of a stratum take over the weight of those left blank.

    A labelled row that was not drawn stands for itself alone.
    """
    answered, was_drawn = labels != UNLABELLED, ~np.isnan(drawn)
    strata = np.where(was_drawn, strata + 1, 0)
    weights = np.where(was_drawn, drawn, answered)
    wanted, found = np.bincount(strata, weights), np.bincount(strata, weights * answered)
    weights = answered * weights * (wanted / np.where(found > 0, found, 1))[strata]
    lost = float(wanted[found == 0].sum() / wanted.sum())
    everyone = np.ones(len(labels), dtype=bool)
    return SamplingDesign("drawn", weights, strata, everyone, prevalence, unanswered_share=lost)
