"""A cohort: its rows, and the count of each code in each row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.lab_results import LabResults
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.windows import Bounds, row_bounds
from score_ehr.counting_rules import CountingRules
from score_ehr.io.read_context import ReadContext


@dataclass(frozen=True)
class Cohort:
    """Counts under the files' own codes, before a code map or a model is applied."""

    patient_rows: PatientRows
    codes: list[str]
    counts: sparse.csr_array
    counting: CountingRules
    is_precounted: bool = False  # it came as a table of counts, not as events
    code_map: Mapping[str, Sequence[str]] = field(default_factory=dict)
    code_names: Mapping[str, str] = field(default_factory=dict)  # as the cohort's files give them
    blank_counts: int = 0
    unread_columns: Sequence[str] = ()
    unread_counts: int = 0  # the number of cells above zero in those columns
    # For each row that had several answers: the answers, before they were merged into one label.
    reviews: dict[int, list[int]] = field(default_factory=dict)
    # With `count_days`: a matrix of rows × days, and one of days × codes.
    days: tuple[sparse.csr_array, sparse.csr_array] | None = None
    lab_results: LabResults | None = None

    @property
    def layout(self) -> str:
        return self.counting.layout

    def window_bounds(self, context: ReadContext) -> Bounds | None:
        """The window of each row, or None if the counts were not limited to one."""
        return None if self.is_precounted else row_bounds(self.patient_rows, context)

    def take(self, rows: NDArray[np.integer]) -> "Cohort":
        """Return the cohort with only these rows."""
        days = self.days and (self.days[0][rows], self.days[1])
        reviewed = np.flatnonzero(np.isin(rows, list(self.reviews))).tolist()
        return replace(
            self,
            patient_rows=self.patient_rows.take(rows),
            counts=self.counts[rows],
            days=days,
            reviews={row: self.reviews[int(rows[row])] for row in reviewed},
            lab_results=self.lab_results and self.lab_results.take(rows),
        )

    def project(self, targets: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
        """Add each code's counts to its target columns.

        With `count_days`, each target column is counted at most once a day.
        """
        columns = np.fromiter(chain.from_iterable(targets), np.int32)
        starts = np.cumsum([0, *map(len, targets)], dtype=np.int32)
        mapping = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(targets), width))
        if self.days is None:
            projected = self.counts @ mapping
        else:
            projected = self.days[0] @ (self.days[1] @ mapping).sign()
        projected.sort_indices()
        return projected
