"""A long table: a row for each event, or for each patient and code with a count."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.read_patient_rows import PatientRowsBuilder, has_prediction_time
from score_ehr.cohort.source import COUNT_NAMES, EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import UNDATED, DateParser
from score_ehr.io.id_columns import find_id
from score_ehr.io.tables.base import Table
from score_ehr.sources.long.codes import code_column, resolve_codes, with_vocabulary
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS
from score_ehr.vocabularies import VOCABULARY_COLUMN_NAMES, parse_vocabulary_cell

CODE_NAMES = ("code", "concept_code", "concept_cd", "event_code")
_DATE_NAMES = ("date", "event_date", "start_date", "time", "datetime", "timestamp")
_COUNT_WITHOUT_CODE = "is not a valid code, but the row has a count."


class LongSource(Source):
    """If there is no patients file, the table's other columns describe its patients."""

    detection_order = 90
    is_single_table = True

    _rows: PatientRowsBuilder | None = None
    _has_dates = _marks_visits = False
    _blank_counts = 0

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        return files.table.optional("code_column", CODE_NAMES) is not None

    @classmethod
    def event_columns(cls, table: Table) -> tuple[int, int | None, int | None]:
        """Return the positions of the code, count and date columns."""
        code = table.optional("code_column", CODE_NAMES)
        return (
            table.require("code", "the codes; set `code_column`") if code is None else code,
            table.optional("count_column", COUNT_NAMES),
            table.optional("date_column", _DATE_NAMES),
        )

    def events(self) -> Iterator[EventBatch]:
        table, context, options = self.files.table, self.context, self.context.options
        patient = find_id(table)
        code, count, date = self.event_columns(table)
        if date is None:
            self.derivable = ()
            if options.windowed or options.count_days:
                purpose = "the window" if options.windowed else "`count_days`"
                table.require("date", f"event dates, for {purpose}; set `date_column`")
        if self.patients is None:
            self._rows = PatientRowsBuilder(table, context, self.derivable, self.charts)
        patient_columns = self._rows.positions if self._rows else []
        version = _version_column(table, {patient, code, count, date, *patient_columns})
        if count is None:
            review_columns = self._rows.review_columns if self._rows else ()
            _warn_of_unused_columns(
                table, {patient, code, date, version, *patient_columns, *review_columns}, context
            )
        if not self._needs_dates():
            date = None
        self._has_dates, dates = date is not None, DateParser(options)

        for batch in table.batches([patient, code, count, date, version, *patient_columns]):
            codes = code_column(batch, code, context)
            is_uncoded = codes.text.is_null().to_numpy()
            counts: NDArray[np.float64] | float = 1.0
            if count is not None:
                counts, blanks = to_counts(batch.column(count))
                self._blank_counts += blanks
                codes.reject(is_uncoded & (counts > 0), _COUNT_WITHOUT_CODE)
                context.account.skip(ALL_FILES, "events", np.sum(counts == 0), "a count of zero")
            times, micros = (
                (None, None) if date is None else dates.parse_with_microseconds(batch.column(date))
            )
            if times is not None and count is None:
                self._marks_visits |= bool((times[is_uncoded] != UNDATED).any())
            names = codes.text
            if version is not None:
                names = with_vocabulary(names, batch.column(version).text)
            yield EventBatch(batch.column(patient).ids(), names, times, counts, microsecond=micros)
            if self._rows is not None:
                self._rows.add(batch, distinct=True)
            context.progress(batch.table.file.fraction_read)

    def summary(self, totals: EventTotals) -> SourceSummary:
        if not totals.patients:
            raise self.files.table.origin.error("it has a header but no rows.")
        new_names, aliases = resolve_codes(totals.codes, self.context)
        return SourceSummary(
            CountingRules(marks_visits=self._marks_visits, aliases=aliases),
            has_dates=self._has_dates,
            renamed_codes=new_names,
            blank_counts=self._blank_counts,
            patient_rows=None if self._rows is None else _distinct_patient_rows(self._rows),
        )

    def _needs_dates(self) -> bool:
        """Parsing dates is slow, and a date that is not needed should not cause an error."""
        options, trained = self.context.options, self.context.trained
        return (
            has_prediction_time(self.patients or self.files.table)
            or (trained is not None and trained.counting.stops_at_index)
            or options.windowed
            or options.count_days
            or UTILIZATION in map(derived_kind, options.describing_columns)
        )


def _version_column(table: Table, used: set[int | None]) -> int | None:
    """Find the column that gives each code's vocabulary, such as ICD-9 or ICD-10."""
    used = used | {table.find(name) for name in table.context.options.ignore}
    candidates = [
        p
        for name in VOCABULARY_COLUMN_NAMES
        if (p := table.find(name)) is not None and p not in used
    ]
    if (first_batch := table.peek(candidates) if candidates else None) is None:
        return None
    for position in candidates:
        cells = first_batch.column(position).text.drop_nulls().unique()
        if 2 * sum(parse_vocabulary_cell(cell) is not None for cell in cells) >= len(cells) > 0:
            return position
    return None


def _warn_of_unused_columns(table: Table, used: set[int | None], context: ReadContext) -> None:
    used = used | {table.find(name) for name in (*context.options.ignore, *ID_NAMES)}
    n_row_number_columns = len(list(takewhile(ROW_NUMBERS.fullmatch, table.header)))
    unused = [
        n for p, n in enumerate(table.header) if n and p not in used and p >= n_row_number_columns
    ]
    if unused:
        context.warn(
            CohortWarning.no_count_column,
            f"Each row counts once, and these columns are not used: {format_examples(unused)}. "
            "If one holds counts, name it in `count_column`.",
        )


def _distinct_patient_rows(builder: PatientRowsBuilder) -> PatientRows:
    builder.merge_repeats()
    keys = [position for position in (builder.id, builder.index_date) if position is not None]
    rows = pl.DataFrame({str(position): builder.column(position).text for position in keys})
    builder.column(builder.id).reject(
        ~rows.select(pl.struct(pl.all()).is_first_distinct()).to_series(),
        "has a label or covariate here that differs from an earlier row. Make them agree, or "
        "give them in a patients file.",
    )
    return builder.build()
