"""A long table: a row for each event, or for each patient and code with a count."""

from collections.abc import Collection, Iterator
from itertools import takewhile

import polars as pl

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION, derived_kind
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.read_patient_rows import PatientRowsBuilder
from score_ehr.cohort.source import COUNT_NAMES, EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.id_columns import find_id
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.repeated_patient_rows import RepeatFilter
from score_ehr.sources.tables.code_columns import (
    CODE_NAMES,
    STRONG,
    TEST_NAMES,
    CodeColumns,
    candidate_code_columns,
    choose_code_columns,
    code_positions,
    matching_columns,
    numbered_like,
    prefix_for,
)
from score_ehr.sources.tables.codes import resolve_codes
from score_ehr.sources.tables.demographics import Demographics
from score_ehr.sources.tables.detection import (
    DetectedTable,
    detect_demographics,
    detect_event_columns,
    find_date_column,
    find_shared_visit_column,
)
from score_ehr.sources.tables.event_reader import EventReader
from score_ehr.sources.tables.mappings import choose_mappings, has_columns_of
from score_ehr.sources.tables.required_data import missing_covariates, needs_dates, use_of_dates
from score_ehr.sources.tables.sample import TableSample
from score_ehr.sources.tables.value_columns import detect_value_columns
from score_ehr.sources.tables.visits import VisitIndex
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS
from score_ehr.table_mapping import SINGLE_TABLE, UNDECIDED, VALUE_FIELDS, TableMapping
from score_ehr.vocabularies import VOCABULARIES

_DATE_NAMES = ("date", "event_date", "start_date", "time", "datetime", "timestamp")
# A table with more columns than this is only read as long if a column's name says so.
_MOST_COLUMNS = 500
# Whole numbers in such columns are not counts.
_NOT_A_COUNT = r".*(id|key|seq|seqnum|seqno|line|rank|position|priority|version|year|age)"


class LongSource(Source):
    """If there is no patients file, the table's other columns describe its patients."""

    detection_order = 90
    is_single_table = True

    _rows: PatientRowsBuilder | None = None

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        table, options = files.table, files.context.options
        if (
            options.code_column
            or options.sources
            or table.optional("code_column", CODE_NAMES) is not None
        ):
            return True
        if len(table.header) > _MOST_COLUMNS:
            return False
        sample = TableSample(SINGLE_TABLE, table)
        taken = _patient_columns(table)
        if _lists_lab_results(sample, taken):
            return True
        candidates = [c for c in candidate_code_columns(sample, taken) if c.evidence >= STRONG]
        if not candidates or sample.share(r"\d", *candidates[0].columns) < 0.5:
            return False
        # A wide table may have one column of text, such as the principal diagnosis.
        counts = [c for c in sample.columns if c not in taken and sample.share(r"^0$", c) > 0.2]
        ids = [
            c
            for c in sample.columns
            if table.find(c) == table.find(*table.context.column_names("id")[0], *ID_NAMES)
        ]
        are_words = sample.share(r"[^\d]", *candidates[0].columns) > 0
        is_series = len(candidates[0].columns) > 1
        has_repeated_ids = bool(ids) and not sample.is_unique(*ids)
        return len(counts) < 2 or (are_words and (is_series or has_repeated_ids))

    @classmethod
    def event_columns(cls, table: Table) -> Collection[int | None]:
        sample = TableSample(SINGLE_TABLE, table)
        mapping = _detect(sample, None).mapping
        if mapping.code == UNDECIDED:
            return ()
        names = (mapping.count, mapping.date, *detect_value_columns(sample, mapping).values())
        others = (table.find(name) for name in names if name)
        return [*code_positions(table, mapping), *others]

    def events(self) -> Iterator[EventBatch]:
        table, context = self.files.table, self.context
        table.id_position = find_id(table)
        sample = TableSample(SINGLE_TABLE, table)
        self._mapping = mapping = self._choose_mapping(sample)
        self._demographics = self._read_demographics(sample)
        wants_dates = needs_dates(self, derives_age="age" in self._demographics.derivable)
        visits = self._read_visits(sample) if wants_dates and mapping.date is None else None
        can_be_dated = mapping.date is not None or visits is not None
        if not can_be_dated and (purpose := use_of_dates(context.options)):
            table.require("date", f"event dates, for {purpose}; set `date_column`")
        self._has_dates = can_be_dated and wants_dates
        self.derivable = (*self._demographics.derivable, *([UTILIZATION] if can_be_dated else ()))

        self._reader = EventReader(table, self._mapping, context, self._has_dates, visits)
        if self.patients is None:
            self._rows = PatientRowsBuilder(table, context, self.derivable, self.charts)
        positions = [*self._reader.positions, *(self._rows.positions if self._rows else ())]
        if mapping.count is None:
            self._warn_of_possible_counts(sample, positions)
        repeats = self._rows and RepeatFilter(self._rows.id, self._rows.positions)
        for batch in table.batches(positions):
            yield from self._reader.events(batch)
            if self._rows and repeats and len((new_rows := repeats.apply(batch)).rows):
                # With only an id, the filter leaves no repeats.
                self._rows.add(new_rows, distinct=len(self._rows.positions) > 1)
            context.progress(batch.table.file.fraction_read)

    def summary(self, totals: EventTotals) -> SourceSummary:
        if not totals.patients:
            raise self.files.table.origin.error("it has a header but no rows.")
        reader = self._reader
        codes = resolve_codes(
            totals.codes,
            reader.descriptions.shareable(),
            self.context,
            self.context.counting_version > 1,
        )
        tables = {SINGLE_TABLE: self._mapping}
        return SourceSummary(
            CountingRules(marks_visits=reader.marks_visits, aliases=codes.aliases, tables=tables),
            has_dates=self._has_dates,
            renamed_codes=codes.new_names,
            code_names=codes.descriptions,
            blank_counts=reader.blank_counts,
            patient_rows=None if self._rows is None else _distinct_patient_rows(self._rows),
            birth_times=self._demographics.birth_times,
            sexes=self._demographics.sexes,
        )

    def _choose_mapping(self, sample: TableSample) -> TableMapping:
        context, options = self.context, self.context.options
        remembered = context.trained and context.trained.counting.tables.get(SINGLE_TABLE)
        is_stated = options.code_column or options.count_column or options.date_column
        if remembered and not is_stated and has_columns_of(sample.table, remembered):
            # This file may have counts or dates that training's file did not have.
            detected = DetectedTable(_with_usual_columns(remembered, sample.table))
        else:
            detected = _detect(sample, remembered or None)
        if context.counting_version == 1 and detected.mapping.code != UNDECIDED:
            # Such a model counted one whole cell of every row.
            first = sample.table.header[next(iter(code_positions(sample.table, detected.mapping)))]
            changes: dict[str, object] = {
                "code": first,
                "prefix": None,
                "description": None,
                "exclude": {},
            }
            detected = DetectedTable(detected.mapping.model_copy(update=changes))
        return choose_mappings([sample], {SINGLE_TABLE: detected}, context, {})[SINGLE_TABLE]

    def _read_demographics(self, sample: TableSample) -> Demographics:
        demographics, wanted = Demographics(self.context), missing_covariates(self)
        if any(derived_kind(name) in DEMOGRAPHICS for name in wanted):
            if self.patients is not None:
                columns = detect_demographics(TableSample("patients", self.patients))
                demographics.read(self.patients, columns, wanted, has_covariates=False)
            columns = detect_demographics(sample).amended_by(
                self._mapping.model_copy(update={"role": None})
            )
            demographics.read(sample.table, columns, wanted, has_covariates=False)
        return demographics

    def _read_visits(self, sample: TableSample) -> VisitIndex | None:
        """Events without dates can take them from a patients file that has a row for each visit."""
        if self.patients is None:
            return None
        visits = TableSample("patients", self.patients)
        id_columns = [table.header[find_id(table)] for table in (sample.table, self.patients)]
        link = find_shared_visit_column(sample, visits, id_columns)
        date = find_date_column(visits, id_columns)
        if link is None or date is None:
            return None
        self._mapping = self._mapping.model_copy(update={"visit": link[0]})
        index = VisitIndex(self.context)
        index.read(self.patients, TableMapping(visit=link[1], date=date), with_dates=True)
        return index

    def _warn_of_possible_counts(self, sample: TableSample, used: list[int | None]) -> None:
        table = sample.table
        n_row_number_columns = len(list(takewhile(ROW_NUMBERS.fullmatch, table.header)))
        used = [
            *used,
            *range(n_row_number_columns),
            *(self._rows.review_columns if self._rows else ()),
        ]
        excused = {
            *sample.named(_NOT_A_COUNT),
            *(getattr(self._mapping, field) for field in ("date", *VALUE_FIELDS)),
        }
        unused = [
            column
            for column in sample.columns
            if table.find(column) not in used
            and column not in excused
            and sample.share(r"^\d{1,6}(\.0+)?$", column) > 0.9
        ]
        if unused:
            self.context.warn(
                CohortWarning.no_count_column,
                f"Each row counts once, and these columns are not used: {format_examples(unused)}. "
                "If one holds counts, name it in `count_column`.",
            )


def _patient_columns(table: Table) -> set[str | None]:
    """The columns that describe patients, which are never codes or event dates."""
    options = table.context.options
    names = (options.id, options.label, options.index_date, *options.describing_columns)
    positions = [table.id_position, *(table.find(name) for name in (*names, *ID_NAMES) if name)]
    return {table.header[position] for position in positions if position is not None}


def _lists_lab_results(sample: TableSample, taken: set[str | None]) -> bool:
    """Whether one column names a test, in words, and another has its result."""
    tests = [
        column
        for column in sample.named(TEST_NAMES)
        if column not in taken and sample.share(r"\p{L}", column) > 0.5
    ]
    return bool(tests and detect_value_columns(sample, TableMapping(code=tests[0])))


def _detect(sample: TableSample, remembered: TableMapping | None) -> DetectedTable:
    table, taken = sample.table, _patient_columns(sample.table)
    codes = _stated_code_columns(sample)
    rivals: list[CodeColumns] = []
    if not codes:
        codes, rivals = choose_code_columns(sample, candidate_code_columns(sample, taken))
    if not (codes or rivals or table.context.options.sources):
        table.require("code", "the codes; set `code_column`")
    mapping = _with_usual_columns(detect_event_columns(sample, codes, taken), table)
    if not codes:
        candidates = [rival.columns[0] for rival in rivals] or sample.columns
        return DetectedTable(mapping.model_copy(update={"code": UNDECIDED}), {"code": candidates})
    # One kind of code needs no prefix, unless that helps to determine the vocabulary.
    kinds = {series.prefix for series in codes}
    is_informative = kinds <= set(VOCABULARIES) or (kinds == {"PX"} and mapping.vocabulary)
    if len(kinds) == 1 and not is_informative:
        mapping = mapping.model_copy(update={"prefix": None})
    if remembered is not None and remembered.description is None:
        mapping = mapping.model_copy(update={"description": None})
    return DetectedTable(mapping)


def _stated_code_columns(sample: TableSample) -> list[CodeColumns]:
    """The columns that `code_column` names: one, the first of a series, a pattern, or a list."""
    table = sample.table
    stated = table.context.options.code_column
    if stated is None or table.find(stated) is not None:
        position = table.optional("code_column", CODE_NAMES)
        groups = [] if position is None else [numbered_like(sample, table.header[position])]
    else:
        groups = [
            [
                table.header[p]
                for p in matching_columns(entry, table.header)
                or [table.require(entry, "set as `code_column`")]
            ]
            for entry in map(str.strip, stated.split(","))
        ]
    return [
        CodeColumns(
            tuple(group),
            STRONG,
            prefix_for(sample, group) if set(group) <= set(sample.columns) else "",
        )
        for group in groups
    ]


def _with_usual_columns(mapping: TableMapping, table: Table) -> TableMapping:
    """The count and date columns that the options name, or that have the usual names."""
    positions = {
        "count": table.optional("count_column", COUNT_NAMES),
        "date": table.optional("date_column", _DATE_NAMES),
    }
    found = {field: table.header[p] for field, p in positions.items() if p is not None}
    return mapping.model_copy(update=found)


def _distinct_patient_rows(builder: PatientRowsBuilder) -> PatientRows:
    if len(builder.positions) == 1:
        return builder.build()
    builder.merge_repeats()
    keys = [position for position in (builder.id, builder.index_date) if position is not None]
    rows = pl.DataFrame({str(position): builder.column(position).text for position in keys})
    builder.column(builder.id).reject(
        ~rows.select(pl.struct(pl.all()).is_first_distinct()).to_series(),
        "has a label or covariate here that differs from an earlier row. Make them agree, or "
        "give them in a patients file.",
    )
    return builder.build()
