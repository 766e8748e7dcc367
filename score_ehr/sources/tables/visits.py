"""Look up the patient and the date of a visit."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.io.cells import Column
from score_ehr.io.dates import UNDATED, DateParser, Times
from score_ehr.io.id_columns import find_id
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.table_mapping import TableMapping


class VisitIndex:
    """Visits in arrays that are sorted by a hash of their key, so a lookup needs no join."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._parts = [
            pl.DataFrame(schema={"patient": pl.String, "visit": pl.String, "time": pl.Int64})
        ]
        self._sorted: dict[bool, tuple[NDArray[np.uint64], pl.DataFrame]] = {}

    def read(self, table: Table, mapping: TableMapping, with_dates: bool) -> None:
        patient = table.require(mapping.id, "set as `id`") if mapping.id else find_id(table)
        visit = table.require(mapping.visit or "visit", "set as `visit`")
        date = table.named_in(mapping, "date") if with_dates else None
        dates, size = DateParser(self._context.options), 0
        for batch in table.scan(p for p in (patient, visit, date) if p is not None):
            times = UNDATED if date is None else dates.parse(batch.column(date))
            columns = {
                "patient": batch.column(patient).ids(),
                "visit": batch.column(visit).text,
                "time": times,
            }
            self._parts.append(pl.DataFrame(columns, self._parts[0].schema).drop_nulls())
            size += len(batch.rows)
            self._context.limits.check("max_counts", size, table.file.role)

    def look_up(self, visits: Column, patients: pl.Series | None) -> tuple[pl.Series, Times]:
        """The patient and the time of each visit, or null and UNDATED if it is not listed.

        Visits may be numbered within each patient, so the patient is part of the key if known.
        """
        hashes, listed = self._index(by_patient=patients is not None)
        wanted = _hash(visits.text, patients)
        if not len(hashes):
            return pl.Series([None] * len(wanted), dtype=pl.String), np.full(len(wanted), UNDATED)
        rows = np.searchsorted(hashes, wanted).clip(max=len(hashes) - 1)
        is_listed, found = hashes[rows] == wanted, listed[rows]
        visits.reject(
            is_listed & found["is_shared"].to_numpy(),
            "is a visit id of several patients, so the row's patient is unknown. Set `id`.",
        )
        times = np.where(is_listed, found["time"].to_numpy(), UNDATED)
        return found["patient"].set(pl.Series(~is_listed), None), times

    def _index(self, by_patient: bool) -> tuple[NDArray[np.uint64], pl.DataFrame]:
        if by_patient not in self._sorted:
            visits = pl.concat(self._parts)
            dated = pl.col("time").filter(pl.col("time") != UNDATED)
            listed = (
                visits.with_columns(
                    key=_hash(visits["visit"], visits["patient"] if by_patient else None)
                )
                .group_by("key")
                .agg(
                    pl.col("patient").first(),
                    dated.min().fill_null(UNDATED),
                    is_shared=pl.col("patient").n_unique() > 1,
                )
                .sort("key")
            )
            self._sorted[by_patient] = listed["key"].to_numpy(), listed
        return self._sorted[by_patient]


def _hash(visits: pl.Series, patients: pl.Series | None) -> NDArray[np.uint64]:
    keys = {"visit": visits} if patients is None else {"visit": visits, "patient": patients}
    return pl.DataFrame(keys).hash_rows().to_numpy()
