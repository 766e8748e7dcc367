"""The sampling design: the weight and the stratum with which each chart represents the cohort."""

from dataclasses import dataclass, field

import numpy as np

from model_core.datatypes import UNLABELLED, Array
from model_core.sampling.schema import DesignKind, DesignSummary
from model_core.scoring.groups_without_charts import Condition

_DESCRIPTIONS: dict[DesignKind, str] = {
    "complete": "Every row has a label. The results apply to patients like these.",
    "random": "The charts look like a random sample of the cohort.",
    "drawn": "The charts were drawn with known probabilities, and are weighted accordingly.",
    "reweighted": "The charts are not a random sample, and were reweighted to match the cohort.",
    "by_outcome": (
        "The charts appear to have been selected by outcome, and were weighted to the prevalence."
    ),
}


@dataclass(frozen=True)
class SamplingDesign:
    """How the charts were selected. Each array has an entry for each row of the cohort.

    The charts represent the `covered` rows, which are those that meet the `conditions`. A row with
    a weight of zero is not used.
    """

    kind: DesignKind
    weights: Array
    strata: Array
    covered: Array
    prevalence: float | None = None  # if it is known, it fixes the total weight of each class
    conditions: tuple[Condition, ...] = ()
    differences: list[str] = field(default_factory=list)  # between the charts and the cohort
    unanswered_share: float = 0.0  # the share of the weight in strata with no labelled chart

    def summary(self) -> DesignSummary:
        description = _DESCRIPTIONS[self.kind]
        if self.lacks_prevalence:
            description = (
                "The charts appear to have been selected by outcome. AUC, sensitivity and "
                "specificity are valid, but the other metrics need the prevalence."
            )
        if self.conditions:
            description = (
                f"The results apply only to the {self.covered.mean():.0%} of the cohort that the "
                f"charts cover. They leave out patients with {self.not_covered}."
            )
        return DesignSummary(
            kind=self.kind,
            description=description,
            charts=int(np.count_nonzero(self.weights)),
            effective_charts=float(self.weights.sum() ** 2 / (self.weights @ self.weights)),
            covered_share=float(self.covered.mean()),
            not_covered=[condition.others for condition in self.conditions],
            differences=self.differences,
        )

    @property
    def lacks_prevalence(self) -> bool:
        return self.kind == "by_outcome" and self.prevalence is None

    @property
    def not_covered(self) -> str:
        """The patients whom the charts do not represent, as text to follow "patients with"."""
        return " or ".join(condition.others for condition in self.conditions)


def equal_weights(kind: DesignKind, labels: Array, prevalence: float | None) -> SamplingDesign:
    weights, covered = (labels != UNLABELLED).astype(float), np.ones(len(labels), dtype=bool)
    return SamplingDesign(kind, weights, np.zeros(len(labels), dtype=int), covered, prevalence)


def declared_design(
    labels: Array, sampling_weights: Array, strata: Array, prevalence: float | None
) -> SamplingDesign:
    """Build the design of charts that come with sampling weights.

    The weight of a chart that was left blank goes to the labelled charts of its stratum. A labelled
    row that was not drawn represents only itself.
    """
    answered, was_drawn = labels != UNLABELLED, ~np.isnan(sampling_weights)
    strata = np.where(was_drawn, strata + 1, 0)
    weights = np.where(was_drawn, sampling_weights, answered)
    totals, answered_totals = np.bincount(strata, weights), np.bincount(strata, weights * answered)
    scales = totals / np.where(answered_totals > 0, answered_totals, 1)
    weights = answered * weights * scales[strata]
    unanswered = float(totals[answered_totals == 0].sum() / totals.sum())
    covered = np.ones(len(labels), dtype=bool)
    return SamplingDesign(
        "drawn", weights, strata, covered, prevalence, unanswered_share=unanswered
    )
