"""A cohort: its rows, and the count of each code in each row."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.patient_rows import PatientRows


@dataclass
class Cohort:
    """Counts under the file's own codes, before any code map or model has a say."""

    layout: str
    patient_rows: PatientRows
    codes: list[str]
    counts: sparse.csr_array
    blank_counts: int = 0
    unread_columns: list[str] = field(default_factory=list)
    unread_counts: int = 0  # the cells above zero in those columns
    # The answers of each row that had several, before they were made one.
    reviews: dict[int, list[int]] = field(default_factory=dict)
    # With `count_days`: the days of each row, and the codes of each day.
    days: tuple[sparse.csr_array, sparse.csr_array] | None = None

    def take(self, rows: NDArray[np.integer]) -> "Cohort":
        days = self.days and (self.days[0][rows], self.days[1])
        return replace(
            self, patient_rows=self.patient_rows.take(rows), counts=self.counts[rows], days=days
        )

    def project(self, targets: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
        """Add each code's counts to its target columns, which `count_days` counts once a day."""
        columns = np.fromiter(chain.from_iterable(targets), np.int32)
        starts = np.cumsum([0, *map(len, targets)], dtype=np.int32)
        mapping = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(targets), width))
        if self.days is None:
            projected = self.counts @ mapping
        else:
            projected = self.days[0] @ (self.days[1] @ mapping).sign()
        projected.sort_indices()
        return projected
