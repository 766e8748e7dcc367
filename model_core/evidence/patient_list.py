"""The list that a threshold makes of a cohort, beside the list of everyone with an anchor code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.model.threshold import Threshold
from model_core.records import SMALLEST_GROUP, Array

_MOST_BINS = 150  # of the patients with an anchor, and of those without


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

    def binned(self) -> list[dict[str, Any]]:
        """Mean log-odds of groups of similar patients, with no group small enough to show one."""
        groups: dict[bool | None, Array] = {None: np.ones(len(self.weights), dtype=bool)}
        if self.anchored is not None:
            groups = {False: ~self.anchored, True: self.anchored}
        bins = []
        for anchored, members in groups.items():
            rows = np.flatnonzero(members)[np.argsort(self.log_odds[members])]
            count = min(len(rows) // SMALLEST_GROUP, _MOST_BINS)
            for part in np.array_split(rows, count) if count else ():
                mean = np.average(self.log_odds[part], weights=self.weights[part])
                size = float(self.weights[part].sum())
                bins.append({"log_odds": round(float(mean), 3), "rows": size, "anchored": anchored})
        return bins

    @classmethod
    def from_bins(cls, bins: Sequence[Mapping[str, Any]]) -> "CohortScores":
        log_odds, rows, anchored = (
            np.array([each[name] for each in bins]) for name in ("log_odds", "rows", "anchored")
        )
        return cls(log_odds, rows, anchored if anchored.dtype == bool else None)
