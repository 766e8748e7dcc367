"""The rows of a cohort, with their ids, labels, index dates and covariates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.io.cells import UNLABELLED, Column


@dataclass(frozen=True)
class PatientRows:
    """The rows of a cohort, patients or visits, without their counts."""

    id_column: str
    ids: pl.Series
    # 0, 1 or a higher level, UNLABELLED or UNSURE. None if there is no label column.
    labels: NDArray[np.int8] | None
    index_times: NDArray[np.int64] | None  # seconds since 1970
    covariates: dict[str, Column]  # including the subgroup columns
    derived: tuple[str, ...] = ()  # the covariates that were computed from events
    predicts: bool = False  # the index is a MEDS prediction time, so later events do not count
    weights: NDArray[np.float64] | None = None  # NaN for a row that was not drawn for review
    strata: NDArray[np.str_] | None = None
    index_micros: NDArray[np.int32] | None = None  # microseconds of the prediction times
    repeats_records: bool = False  # a record has a row for each of its forms, as in REDCap
    charts: NDArray[np.int64] | None = None  # rows with the same number are reviews of one chart
    label_columns: dict[str, Column] = field(default_factory=dict)  # of a panel, not yet parsed

    def take(self, rows: NDArray[np.integer]) -> "PatientRows":
        arrays = {
            name: getattr(self, name)
            for name in ("labels", "index_times", "weights", "strata", "index_micros", "charts")
        }
        return replace(
            self,
            ids=self.ids.gather(rows),
            covariates={name: column.take(rows) for name, column in self.covariates.items()},
            label_columns={name: column.take(rows) for name, column in self.label_columns.items()},
            **{name: array[rows] for name, array in arrays.items() if array is not None},
        )

    def with_unlabelled(self, ids: pl.Series) -> "PatientRows":
        """Append an unlabelled row for each id.

        The existing rows must have no covariates, and at most one distinct index date.
        """
        fill_values = {"labels": UNLABELLED, "weights": np.nan, "strata": ""}
        for name in ("index_times", "index_micros"):
            if (array := getattr(self, name)) is not None:
                fill_values[name] = array[0]
        padded: dict[str, Any] = {
            name: np.pad(array, (0, len(ids)), constant_values=fill)  # type: ignore[call-overload]
            for name, fill in fill_values.items()
            if (array := getattr(self, name)) is not None
        }
        padded["label_columns"] = {
            name: replace(
                column,
                text=column.text.extend_constant(None, len(ids)),
                rows=None if column.rows is None else np.pad(column.rows, (0, len(ids))),
            )
            for name, column in self.label_columns.items()
        }
        return replace(self, ids=pl.concat([self.ids, ids]), **padded)

    def answers(self) -> NDArray[np.int8]:
        """Return the labels as the reviewers gave them, including UNSURE."""
        return np.full(len(self.ids), UNLABELLED, np.int8) if self.labels is None else self.labels

    def known_labels(self) -> NDArray[np.int8]:
        """Return the labels, with UNSURE replaced by UNLABELLED."""
        return np.maximum(self.answers(), UNLABELLED)

    def drawn(self) -> NDArray[np.bool_]:
        """Whether each row was sampled for review."""
        return np.zeros(len(self.ids), bool) if self.weights is None else ~np.isnan(self.weights)

    def groups(self) -> NDArray[np.int64] | None:
        """Return a patient number for each row, or None if every patient has one row."""
        return self.ids.rank("dense").to_numpy().astype(np.int64) if self._has_repeats else None

    @cached_property
    def _has_repeats(self) -> bool:
        return self.ids.n_unique() < len(self.ids)

    def keys(self) -> pl.DataFrame:
        """Return the columns that identify a row: the id, and the index date if there is one."""
        dates = self.index_dates()
        return pl.DataFrame([self.ids.alias(self.id_column), *([] if dates is None else [dates])])

    def index_dates(self) -> pl.Series | None:
        if self.index_times is None:
            return None
        times = pl.Series("index_date", self.index_times * 1000).cast(pl.Datetime("ms"))
        return times.dt.to_string("%FT%T" if (self.index_times % 86_400).any() else "%F")
