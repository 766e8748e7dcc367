"""Turn the rows of a mapped table into events."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from model_core.datatypes import MIN_GROUP_SIZE
from score_ehr.cohort.events import EventBatch
from score_ehr.errors import quote
from score_ehr.io.categories import Categories
from score_ehr.io.cells import to_counts, without, without_missing
from score_ehr.io.dates import UNDATED, DateParser, Times
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.sources.tables.code_columns import code_positions
from score_ehr.sources.tables.codes import code_column, split_cells, with_vocabulary
from score_ehr.sources.tables.value_reader import ValueReader
from score_ehr.sources.tables.visits import VisitIndex
from score_ehr.table_mapping import TableMapping

_COUNT_WITHOUT_CODE = "is not a valid code, but the row has a count."
# A longer description is free text about one patient, not the name of a code.
_LONGEST_DESCRIPTION = 300


class EventReader:
    """Reads one table. Its codes carry their vocabulary or prefix until `resolve_codes` is run."""

    def __init__(
        self,
        table: Table,
        mapping: TableMapping,
        context: ReadContext,
        with_dates: bool,
        visits: VisitIndex | None = None,
    ) -> None:
        self._mapping, self._context, self._visits = mapping, context, visits
        self._with_dates = with_dates
        self._codes = code_positions(table, mapping)
        self._values = None
        if mapping.value is not None and self._codes and context.reads_values:
            self._values = ValueReader(table, mapping, list(self._codes.values()))
        # Reviewers see each lab value with its date, but a bad date is no reason to refuse it.
        self._dates = DateParser(context.options, is_strict=with_dates)
        self._date = table.named_in(mapping, "date") if with_dates or self._values else None
        self._patient = table.id_position if mapping.id is None else table.named_in(mapping, "id")
        self._visit = None if visits is None else table.named_in(mapping, "visit")
        self._count, self._vocabulary, self._description = (
            table.named_in(mapping, field) for field in ("count", "vocabulary", "description")
        )
        self._excluded = {
            table.require(name, "set in `exclude`"): [value.lower() for value in values]
            for name, values in mapping.exclude.items()
        }
        self.positions = [
            *(self._patient, self._visit, self._date, self._count, self._vocabulary),
            *(self._description, *self._codes, *self._excluded),
            *(self._values.positions if self._values else ()),
        ]
        self.blank_counts = self.without_patient = 0
        self.marks_visits = False
        self.descriptions = CodeDescriptions()

    def events(self, batch: RowBatch) -> Iterator[EventBatch]:
        patients, times, micros = self._patients_and_times(batch)
        counts = self._counts(batch)
        is_excluded = self._is_excluded(batch)
        if self._visit is not None:
            self.without_patient += patients.null_count()
        rows = EventBatch(patients, None, times, counts, microsecond=micros)
        if is_excluded is not None:
            # An excluded row still shows that its patient exists.
            rows = replace(rows, count=np.where(is_excluded, 0.0, counts))
        has_patient = patients.is_not_null().to_numpy() if patients.has_nulls() else None

        columns = [
            self._read_codes(batch, position, prefix, patients)
            for position, prefix in self._codes.items()
        ]
        is_uncoded = np.ones(len(patients), dtype=bool)
        for codes in columns:
            is_uncoded &= codes.is_null().to_numpy()
        if self._count is not None and self._codes:
            if is_uncoded.any():
                batch.column(next(iter(self._codes))).reject(
                    is_uncoded & (rows.count > 0), _COUNT_WITHOUT_CODE
                )
        elif times is not None and self._with_dates:
            self.marks_visits |= bool((times[is_uncoded] != UNDATED).any())

        by_column = [replace(rows, code=codes) for codes in columns]
        if self._values is not None:
            by_column = self._values.add_values(batch, by_column)
        separator = self._mapping.separator
        if len(columns) <= 1 and separator is None:
            events = next(iter(by_column), rows)
            yield events if has_patient is None else events.take(np.flatnonzero(has_patient))
            return
        is_kept = True if has_patient is None else has_patient
        yield rows.take(np.flatnonzero(is_uncoded & is_kept))
        for codes, events in zip(columns, by_column, strict=True):
            coded = events.take(np.flatnonzero(codes.is_not_null().to_numpy() & is_kept))
            yield coded if separator is None else split_cells(coded, separator)

    def _patients_and_times(
        self, batch: RowBatch
    ) -> tuple[pl.Series, Times | None, NDArray[np.int32] | None]:
        patients = None if self._patient is None else batch.ids(self._patient)
        times = micros = None
        if self._date is not None:
            distinct, places = batch.distinct(self._date)
            times, micros = self._dates.parse_with_microseconds(distinct.column(self._date))
            times, micros = times[places], None if micros is None else micros[places]
        lacks_dates = self._with_dates and (times is None or (times == UNDATED).any())
        if (
            self._visits is not None
            and self._visit is not None
            and (patients is None or lacks_dates)
        ):
            ids = None if patients is None else patients.cast(pl.String)
            listed, visit_times = self._visits.look_up(batch.column(self._visit), ids)
            patients = listed if patients is None else patients
            if lacks_dates:
                times = (
                    visit_times if times is None else np.where(times == UNDATED, visit_times, times)
                )
        assert patients is not None
        return patients, times, micros

    def _counts(self, batch: RowBatch) -> NDArray[np.float64] | float:
        if self._count is None:
            return 1.0
        distinct, places = batch.distinct(self._count)
        counts, blanks = to_counts(distinct.column(self._count))
        counts = counts[places]
        if blanks:
            self.blank_counts += to_counts(batch.column(self._count))[1]
        self._context.account.skip(ALL_FILES, "events", np.sum(counts == 0), "a count of zero")
        return counts

    def _is_excluded(self, batch: RowBatch) -> NDArray[np.bool_] | None:
        if not self._excluded:
            return None
        is_excluded = np.zeros(len(batch.rows), dtype=bool)
        for position, values in self._excluded.items():
            distinct, places = batch.distinct(position)
            column = distinct.column(position)
            is_listed = column.text.str.to_lowercase().is_in(values).fill_null(False)
            matches = is_listed.to_numpy()[places]
            reason = f"cancelled or excluded, according to the column {quote(column.name)}"
            self._context.account.skip(
                batch.table.file.place, "events", np.sum(matches & ~is_excluded), reason
            )
            is_excluded |= matches
        return is_excluded

    def _read_codes(
        self, batch: RowBatch, position: int, prefix: str, patients: pl.Series
    ) -> pl.Series:
        others = (p for p in (self._vocabulary, self._description) if p is not None)
        distinct, places = batch.distinct(position, *others)
        codes = code_column(distinct, position, self._context).text
        versions = None if self._vocabulary is None else distinct.column(self._vocabulary).text
        codes = with_vocabulary(codes, versions, prefix)
        if self._description is not None:
            text = _usable_descriptions(distinct.column(self._description).text)
            if self._context.is_training:
                self.descriptions.add(patients, codes[places], text[places])
            codes = codes.fill_null(with_vocabulary(text, None, prefix))
        if self._mapping.separator is None:  # a list must stay text, to be split
            codes = Categories().cast(codes)
        return codes[places]


def _usable_descriptions(text: pl.Series) -> pl.Series:
    text = without_missing(text.str.replace_all(r"[\s\x00]+", " "))
    return without(text, text.str.len_bytes() > _LONGEST_DESCRIPTION)


class CodeDescriptions:
    """The description that most patients have for each code."""

    def __init__(self) -> None:
        self._best: dict[str, tuple[int, str]] = {}
        self._varying: set[str] = set()

    def add(self, patients: pl.Series, codes: pl.Series, descriptions: pl.Series) -> None:
        rows = pl.DataFrame({"patient": patients, "code": codes, "text": descriptions}).drop_nulls()
        sizes = rows.group_by("code", "text").agg(pl.col("patient").n_unique())
        by_code = (
            sizes.sort("patient", "text")
            .group_by("code")
            .agg(pl.col("patient", "text").last(), pl.len())
        )
        for code, size, text, n_texts in by_code.iter_rows():
            earlier = self._best.setdefault(code, (size, text))
            if n_texts > 1 or earlier[1] != text:
                self._varying.add(code)
            self._best[code] = max(earlier, (size, text))

    def shareable(self) -> dict[str, str]:
        """A description that varies may be a note about a patient, unless several share it."""
        return {
            code: text
            for code, (size, text) in self._best.items()
            if size >= MIN_GROUP_SIZE or code not in self._varying
        }
