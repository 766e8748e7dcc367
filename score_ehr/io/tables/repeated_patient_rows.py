"""Skip the rows of a long table that only repeat what an earlier row said about its patient."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from score_ehr.io.categories import Categories, CategoryCache, category_numbers
from score_ehr.io.tables.base import RowBatch


class RepeatFilter:
    """Removes rows that equal their patient's first row in the columns at `positions`."""

    def __init__(self, id_position: int, positions: Iterable[int]) -> None:
        self._id, self._seen_patients = id_position, CategoryCache()
        self._columns = {p: (Categories(), CategoryCache()) for p in positions if p != id_position}

    def apply(self, batch: RowBatch) -> RowBatch:
        ids, is_kept = batch.ids(self._id), np.zeros(len(batch.rows), dtype=bool)

        def keep(first_rows: NDArray[np.intp]) -> int:
            is_kept[first_rows] = True
            return 0

        self._seen_patients.get(ids, keep)
        for position, (categories, first_values) in self._columns.items():
            distinct, places = batch.distinct(position)
            values = category_numbers(categories.cast(distinct.column(position).text)).take(places)
            is_kept |= values != first_values.get(ids, values.take)
        return batch.take(np.flatnonzero(is_kept))
