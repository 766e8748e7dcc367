"""The one form in which every source delivers its data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.io.dates import Times


@dataclass(frozen=True)
class EventBatch:
    """Events as columns of equal length. A column that a source does not have is None.

    An event without a code, such as a visit, only marks its day as a day with care. An event with
    a count of zero only shows that its patient exists.
    """

    # Ids and codes are text. A source that already has them as Categorical can leave them so.
    patient_id: pl.Series
    code: pl.Series | None = None
    time: Times | None = None  # seconds since 1970, or UNDATED
    count: NDArray[np.float64] | float = 1.0
    # The result of a lab test: a number, or text such as ">60", "7,9" or "positive". A source needs
    # to read these two only if `ReadContext.reads_values` is true.
    value: pl.Series | None = None
    unit: pl.Series | None = None
    microsecond: NDArray[np.int32] | None = None
    # Only a precounted source sets this: the number of the table row that holds the count. Its
    # batches come in the order of the rows, and its `code` is an Enum of all its codes.
    row: NDArray[np.int32] | None = None

    @property
    def patient(self) -> pl.Series:
        """The ids as text."""
        return self.patient_id.cast(pl.String)

    def take(self, positions: NDArray[np.integer]) -> "EventBatch":
        changes: dict[str, Any] = {
            name: column[positions]
            for name, column in vars(self).items()
            if isinstance(column, pl.Series | np.ndarray)
        }
        return replace(self, **changes)
