"""The scores of a cohort, and the size of the patient list that a threshold gives."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from model_core.datatypes import Array
from model_core.report.schema import ListSize
from model_core.scoring.threshold import Threshold


@dataclass(frozen=True)
class CohortScores:
    """The log-odds of a weighted sample of a cohort."""

    log_odds: Array
    weights: Array  # the number of the cohort's rows that each entry represents
    anchored: Array | None = None  # whether each has an anchor code, if the model has anchors

    @property
    def mean_gamma(self) -> float:
        return float(np.average(expit(self.log_odds), weights=self.weights))

    def shifted(self, shift: float) -> "CohortScores":
        return replace(self, log_odds=self.log_odds + shift)

    def list_size(self, threshold: Threshold) -> ListSize:
        """Count the flagged rows, and compare them with the rows that have an anchor code."""
        flagged, anchored = threshold.flags(self.log_odds), self.anchored
        listed = CohortScores(self.log_odds[flagged], self.weights[flagged])
        return ListSize(
            flagged=self._count(flagged),
            with_anchor=None if anchored is None else self._count(anchored),
            added=None if anchored is None else self._count(flagged & ~anchored),
            dropped=None if anchored is None else self._count(anchored & ~flagged),
            expected_ppv=listed.mean_gamma if flagged.any() else None,
        )

    def _count(self, selected: Array) -> int:
        return round(self.weights[selected].sum())
