"""The list that a threshold makes of a cohort, beside the list of everyone with an anchor code."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.datatypes import Array
from model_core.scoring.threshold import Threshold


@dataclass(frozen=True)
class CohortScores:
    """The log-odds of a sample of a cohort, and how many of its rows each stands for.

    `anchored` is None for a model with no anchors.
    """

    log_odds: Array
    weights: Array
    anchored: Array | None = None

    @property
    def mean_gamma(self) -> float:
        return float(np.average(expit(self.log_odds), weights=self.weights))

    def shifted(self, shift: float) -> "CohortScores":
        return replace(self, log_odds=self.log_odds + shift)

    def describe_list(self, threshold: Threshold) -> dict[str, Any]:
        """Numbers of rows, and the PPV that the list would have if every γ were right."""
        flagged, anchored = threshold.flags(self.log_odds), self.anchored
        counts: dict[str, int | None] = dict.fromkeys(("with_anchor", "added", "dropped"))
        if anchored is not None:
            parts = anchored, flagged & ~anchored, anchored & ~flagged
            counts = {
                name: round(self.weights[p].sum()) for name, p in zip(counts, parts, strict=True)
            }
        listed = CohortScores(self.log_odds[flagged], self.weights[flagged])
        return {
            "flagged": round(self.weights[flagged].sum()),
            **counts,
            "expected_ppv": listed.mean_gamma if flagged.any() else None,
        }
