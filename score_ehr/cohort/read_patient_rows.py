"""Read the columns that describe a row: id, label, covariates, index date and sampling weight."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.counting_rules import PREDICTION_TIME
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import MISSING, Column, to_weights
from score_ehr.io.dates import UNDATED, DateParser, Times
from score_ehr.io.id_columns import find_id
from score_ehr.io.labels import label_coding
from score_ehr.io.placeholder_dates import are_placeholders
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.spelling import ID_NAMES, SAMPLING_STRATUM, SAMPLING_WEIGHT

_MEDS_LABEL = "boolean_value"
# REDCap writes a row for each form, repeat and event, and leaves the other forms' cells blank.
REDCAP_NAMES = ("redcap_repeat_instrument", "redcap_repeat_instance", "redcap_event_name")


def find_label(table: Table) -> int | None:
    context = table.context
    return table.find(*context.label_columns, *context.column_names("label", [_MEDS_LABEL])[0])


def find_index_date(table: Table) -> int | None:
    if table.find(SAMPLING_WEIGHT) is not None and table.find("index_date") is not None:
        # `sample` always names this column index_date, whatever its name in the cohort.
        return table.find(table.context.options.index_date or "index_date", "index_date")
    return table.optional("index_date", ("index_date", PREDICTION_TIME, "cohort_start_date"))


def has_prediction_time(table: Table) -> bool:
    position = find_index_date(table)
    return position is not None and position == table.find(PREDICTION_TIME)


class PatientRowsBuilder:
    """Collects the columns that describe a table's patients, batch by batch."""

    def __init__(
        self,
        table: Table,
        context: ReadContext,
        derivable: Sequence[str] = (),
        charts: Table | None = None,
    ) -> None:
        """Find the columns. One may be absent if it is `derivable` or is in the `charts` table."""
        options = context.options
        self._table, self._context = table, context
        self.id = find_id(table)
        self.label = None if context.label_columns else find_label(table)
        found = {name: table.find(name) for name in context.label_columns}
        self._label_columns = {name: p for name, p in found.items() if p is not None}
        if (
            context.needs_labels
            and self.label is None
            and (charts is None or find_label(charts) is None)
        ):
            table.require(context.column_names("label")[0][0], "the labels; set `label`")
        self.index_date = find_index_date(table)
        self.covariates = {}
        for name in options.describing_columns:
            is_available_elsewhere = derived_kind(name) in derivable or (
                charts and charts.find(name) is not None
            )
            if table.find(name) is not None or not (
                is_available_elsewhere or name in context.optional_columns
            ):
                purpose = "a covariate" if name in options.covariate_names else "a subgroup"
                self.covariates[name] = table.require(name, purpose)
        self.weight, self.stratum = table.find(SAMPLING_WEIGHT), table.find(SAMPLING_STRATUM)
        self.review_columns = {self.label, self.weight, self.stratum, table.find(options.label)}
        labels = self.label, *self._label_columns.values()
        review_positions = (
            () if context.labels == "unread" else (*labels, self.weight, self.stratum)
        )
        wanted = (self.id, *review_positions, self.index_date, *self.covariates.values())
        self.positions = list(dict.fromkeys(p for p in wanted if p is not None))
        self.is_redcap = table.find(*REDCAP_NAMES) is not None
        self._parts: list[pl.DataFrame] = []
        self._size = 0

    def add(self, batch: RowBatch, distinct: bool = False) -> pl.Series:
        """Add a batch and return its ids. With `distinct`, identical rows are kept only once."""
        ids = batch.column(self.id)
        names = ids.ids()
        ids.reject(
            names.str.contains(r"(?i)^(grand |sub)?(totals?|sum):?$"),
            "marks a row of totals, which is not a patient. Remove the row.",
        )
        part = pl.DataFrame({str(p): batch.column(p).text for p in self.positions})
        part = part.with_columns(names.alias(str(self.id)), row=batch.rows)
        self._parts.append(self._distinct(part) if distinct else part)
        self._size += len(self._parts[-1])
        # Merge only when the size has doubled, which keeps the total work linear.
        if distinct and self._size > min(2 * len(self._parts[0]), self._context.limits.max_rows):
            self.merge_repeats()
        self._context.limits.check("max_rows", self._size, self._table.file.role)
        return names

    def merge_repeats(self) -> None:
        if self._parts:
            self._parts = [self._distinct(pl.concat(self._parts))]
            self._size = len(self._parts[0])

    def fill_from_other_rows(self) -> None:
        """Fill blank covariates and index dates from the same patient's other rows.

        The nearest earlier value is used, or else the nearest later one.
        """
        fillable = {*self.covariates.values(), self.index_date} - {None, self.id}
        if self._parts and fillable:
            rows, cells = pl.concat(self._parts), pl.col(*map(str, fillable))
            if rows[str(self.id)].is_duplicated().any():
                non_missing = pl.when(~cells.str.to_lowercase().is_in(MISSING)).then(cells)
                self._parts = [
                    rows.with_columns(non_missing.forward_fill().backward_fill().over(str(self.id)))
                ]

    def _distinct(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.unique(list(map(str, self.positions)), keep="first", maintain_order=True)

    def column(self, position: int) -> Column:
        text = pl.concat([part[str(position)] for part in self._parts])
        rows = np.concatenate([part["row"].to_numpy() for part in self._parts])
        return Column(self._table.header[position], text, rows, self._table.origin)

    def build(self) -> PatientRows:
        if not self._parts:
            raise self._table.origin.error("it has a header but no rows.")
        ids = self.column(self.id)
        labels = None
        if self.label is not None and self._context.labels != "unread":
            labels = label_coding(self._context.options).read(self.column(self.label))
        times, micros = self._index_times()
        covariates = {name: self.column(position) for name, position in self.covariates.items()}
        is_prediction_time = times is not None and has_prediction_time(self._table)
        name = ids.name or ID_NAMES[0]
        return PatientRows(
            name,
            ids.text,
            labels,
            times,
            covariates,
            (),
            is_prediction_time,
            *self._weights_and_strata(),
            micros,
            repeats_records=self.is_redcap,
            label_columns={name: self.column(p) for name, p in self._label_columns.items()},
        )

    def _weights_and_strata(self) -> tuple[NDArray[np.float64] | None, NDArray[np.str_] | None]:
        if self._context.labels == "unread" or (self.weight is None and self.stratum is None):
            return None, None
        weights = to_weights(
            self.column(self._table.require(SAMPLING_WEIGHT, "required with the sampling strata"))
        )
        if self.stratum is None:
            return weights, np.full(len(weights), "")
        strata = self.column(self.stratum)
        strata.reject(
            np.isnan(weights) & ~strata.missing().to_numpy(),
            "is the stratum of a row that has no sampling weight.",
        )
        return weights, strata.text.fill_null("").to_numpy().astype(str)

    def _index_times(self) -> tuple[Times | None, NDArray[np.int32] | None]:
        if self.index_date is None:
            return None, None
        dates = self.column(self.index_date)
        times, micros = DateParser(self._context.options).parse_with_microseconds(dates)
        if (times == UNDATED).all():  # as for a MEDS label that applies at all times
            return None, None
        dates.reject(times == UNDATED, "is not a valid index date.")
        dates.reject(
            are_placeholders(times),
            "appears to stand for an unknown date, so it is not a valid index date. Correct the "
            "date or remove the row.",
        )
        return times, micros


def read_patient_rows(
    table: Table, context: ReadContext, derivable: Sequence[str], charts: Table | None
) -> PatientRows:
    builder = PatientRowsBuilder(table, context, derivable, charts)
    definition = table.find("cohort_definition_id")
    definitions: set[str | None] = set()
    for batch in table.batches([*builder.positions, definition]):
        builder.add(batch)
        if definition is not None:
            definitions.update(batch.column(definition).text.unique())
    if len(definitions) > 1:
        context.warn(
            CohortWarning.several_cohorts,
            f"The {table.file.role} file has {len(definitions):,} values of "
            "'cohort_definition_id', but all of its rows are treated as one cohort.",
        )
    if builder.is_redcap or builder.index_date is None:
        builder.fill_from_other_rows()
    if builder.is_redcap and context.labels == "unread":
        builder.merge_repeats()
    return builder.build()
