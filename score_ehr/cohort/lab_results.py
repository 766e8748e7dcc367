"""The lab results in each row's window."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.io.dates import UNDATED, Times
from score_ehr.io.lab_values import ShownValue, show_value

NO_UNIT = ""


@dataclass(frozen=True)
class LabResults:
    """Results as columns of equal length. `codes` and `units` are positions in the lists of names.

    A result may belong to several rows of the cohort, because windows may overlap.
    """

    by_row: sparse.csr_array  # rows × results, with an entry where the row has the result
    codes: NDArray[np.int32]
    units: NDArray[np.int32]
    values: NDArray[np.float64]
    comparators: NDArray[np.int8]
    times: Times | None
    code_names: Sequence[str]
    unit_names: Sequence[str]

    def take(self, rows: NDArray[np.integer]) -> "LabResults":
        return replace(self, by_row=self.by_row[rows])

    def without(self, codes: Collection[str | None]) -> "LabResults":
        """Return the results in which no row has these codes."""
        numbers = [number for number, code in enumerate(self.code_names) if code in codes]
        if not numbers:
            return self
        by_row = self.by_row.copy()
        by_row.data = ~np.isin(self.codes, numbers)[by_row.indices]
        by_row.eliminate_zeros()
        return replace(self, by_row=by_row)

    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.integer]]:
        """Return every row and result that belong together, in order of the rows."""
        sizes = np.diff(self.by_row.indptr)
        return np.repeat(np.arange(len(sizes)), sizes), self.by_row.indices

    def kinds(self) -> tuple[list[tuple[str, str]], NDArray[np.intp]]:
        """Return the distinct pairs of a code and a unit, and the number of each result's pair."""
        width = len(self.unit_names)
        keys, numbers = np.unique(
            self.codes.astype(np.int64) * width + self.units, return_inverse=True
        )
        pairs = (divmod(key, width) for key in keys.tolist())
        return [(self.code_names[code], self.unit_names[unit]) for code, unit in pairs], numbers

    def of_row(self, row: int) -> Iterator[tuple[str, ShownValue, int]]:
        """Yield the code, value and time of each of a row's results, the earliest first."""
        for k in self.by_row.indices[
            self.by_row.indptr[row] : self.by_row.indptr[row + 1]
        ].tolist():
            unit = self.unit_names[self.units[k]]
            shown = show_value(float(self.values[k]), int(self.comparators[k]), unit)
            time = UNDATED if self.times is None else int(self.times[k])
            yield self.code_names[self.codes[k]], shown, time
