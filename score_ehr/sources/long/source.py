"""A long table: a row for each event, or for each patient and code with a count."""

from itertools import takewhile

import numpy as np
import polars as pl

from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.cohort.event_log import EventLog
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.patient_table import PatientRowsBuilder
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import UNDATED, DateParser
from score_ehr.io.id_columns import find_id
from score_ehr.io.tables.base import Table
from score_ehr.sources.long.codes import code_column, settle_codes, with_vocabulary
from score_ehr.spelling import ID_NAMES, ROW_NUMBERS
from score_ehr.vocabularies import VERSION_NAMES, revision_named

CODE_NAMES = ("code", "concept_code", "concept_cd", "event_code")
COUNT_NAMES = ("count", "counts", "n", "cnt")
_DATE_NAMES = ("date", "event_date", "start_date", "time", "datetime", "timestamp")
_NO_CODE = "stands where the code should be, beside a count."


def event_columns(table: Table) -> tuple[int, int | None, int | None]:
    """The positions of the code, the count and the date."""
    code = table.optional("code_column", CODE_NAMES)
    return (
        table.require("code", "the codes; set `code_column`") if code is None else code,
        table.optional("count_column", COUNT_NAMES),
        table.optional("date_column", _DATE_NAMES),
    )


def read_long(
    table: Table, context: ReadContext, alone: bool, beside: Table | None, may_stop: bool
) -> tuple[EventLog, PatientRows | None]:
    """With no patients file (`alone`), the table's other columns describe its patients.

    With `may_stop`, counting may end at each row's index, so dates are needed.
    """
    options = context.options
    patient = find_id(table)
    code, count, date = event_columns(table)
    if date is None and (options.windowed or options.count_days):
        purpose = "the window" if options.windowed else "`count_days`"
        table.require("date", f"event dates, for {purpose}; set `date_column`")
    log = EventLog("long", context)
    log.derivable = () if date is None else (UTILIZATION,)
    patient_rows = PatientRowsBuilder(table, context, log.derivable, beside) if alone else None
    described = [] if patient_rows is None else patient_rows.positions
    version = _version_column(table, {patient, code, count, date, *described})
    if count is None:
        used = {
            patient,
            code,
            date,
            version,
            *described,
            *(patient_rows.of_review if patient_rows else ()),
        }
        _note_unused(table, used, context)
    log.is_dated = date is not None and (may_stop or _needs_dates(context))
    date = date if log.is_dated else None
    dates = DateParser(options)
    for batch in table.batches([patient, code, count, date, version, *described]):
        codes = code_column(batch, code, context)
        counts, blanks = (1.0, 0) if count is None else to_counts(batch.column(count))
        if count is not None:
            codes.refuse(codes.text.is_null().to_numpy() & (counts > 0), _NO_CODE)
            context.account.skip(ALL_FILES, "events", int(np.sum(counts == 0)), "a count of zero")
        times, micros = (None, None) if date is None else dates.parse_exactly(batch.column(date))
        if (
            times is not None
            and count is None
            and (times[codes.text.is_null().to_numpy()] != UNDATED).any()
        ):
            context.counting.marks_visits = True
        names = (
            codes.text
            if version is None
            else with_vocabulary(codes.text, batch.column(version).text)
        )
        log.add(batch.column(patient).ids(), names, times, counts, micros)
        log.blank_counts += blanks
        if patient_rows is not None:
            patient_rows.add(batch, distinct=True)
        context.progress(batch.table.source.fraction_read)
    if log.patients().is_empty():
        raise table.origin.error("it has a header but no rows.")
    settle_codes(log, context)
    return log, None if patient_rows is None else _one_row_each(patient_rows)


def _needs_dates(context: ReadContext) -> bool:
    options = context.options
    derives_days = UTILIZATION in map(derived_kind, options.describing_columns)
    return options.windowed or options.count_days or derives_days


def _version_column(table: Table, used: set[int | None]) -> int | None:
    """The one that says whether a code is ICD-9, ICD-10 or of another vocabulary."""
    used = used | {table.find(name) for name in table.context.options.ignore}
    named = [p for name in VERSION_NAMES if (p := table.find(name)) is not None and p not in used]
    if (first := table.peek(named) if named else None) is None:
        return None
    for position in named:
        cells = first.column(position).text.drop_nulls().unique()
        if 2 * sum(revision_named(cell) is not None for cell in cells) >= len(cells) > 0:
            return position
    return None


def _note_unused(table: Table, used: set[int | None], context: ReadContext) -> None:
    used = used | {table.find(name) for name in (*context.options.ignore, *ID_NAMES)}
    numbering = len(list(takewhile(ROW_NUMBERS.fullmatch, table.header)))
    unused = [n for p, n in enumerate(table.header) if n and p not in used and p >= numbering]
    if unused:
        context.warn(
            CohortWarning.no_count_column,
            f"Each row counts once, and these columns are not used: {format_examples(unused)}. "
            "If one holds counts, name it in `count_column`.",
        )


def _one_row_each(builder: PatientRowsBuilder) -> PatientRows:
    builder.merge_repeats()
    keys = [position for position in (builder.id, builder.index_date) if position is not None]
    rows = pl.DataFrame({str(position): builder.column(position).text for position in keys})
    builder.column(builder.id).refuse(
        ~rows.select(pl.struct(pl.all()).is_first_distinct()).to_series(),
        "has another label or covariate here than in an earlier row. Make them agree, or give "
        "them in a patients file.",
    )
    return builder.build()
