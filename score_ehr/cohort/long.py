"""A long table: a row for each event, or for each patient and code with a count."""

from dataclasses import replace

import polars as pl
import pyarrow as pa

from score_ehr.cohort.cells import to_counts
from score_ehr.cohort.dates import DateParser
from score_ehr.cohort.errors import some
from score_ehr.cohort.events import EventLog
from score_ehr.cohort.records import Reading, Roster
from score_ehr.cohort.roster import RosterBuilder, find_id
from score_ehr.cohort.tables import Table
from score_ehr.cohort.timeline import UTILIZATION, derived_kind
from score_ehr.spelling import ROW_NUMBER_NAMES, commonest_spellings

CODE_NAMES = ("code", "concept_code", "concept_cd", "event_code")
COUNT_NAMES = ("count", "counts", "n", "cnt")
_DATE_NAMES = ("date", "event_date", "start_date", "time", "datetime", "timestamp")
_NO_CODE = "stands where the code should be, beside a count."
_SQL_NULLS = ["NULL", "\\N"]  # not NA, which is also sodium


def event_columns(table: Table) -> tuple[int, int | None, int | None]:
    """The positions of the code, the count and the date."""
    code = table.optional("code_column", CODE_NAMES)
    return (
        table.require("code", "the codes; set `code_column`") if code is None else code,
        table.optional("count_column", COUNT_NAMES),
        table.optional("date_column", _DATE_NAMES),
    )


def read_long(
    table: Table, reading: Reading, alone: bool, beside: Table | None
) -> tuple[EventLog, Roster | None]:
    """With no patients file (`alone`), the table's other columns describe its patients."""
    options = reading.options
    patient = find_id(table)
    code, count, date = event_columns(table)
    if date is None and options.windowed:
        table.require("date", "event dates, for the window; set `date_column`")
    log = EventLog("long", reading)
    log.derivable = () if date is None else (UTILIZATION,)
    roster = RosterBuilder(table, reading, log.derivable, beside) if alone else None
    described = [] if roster is None else roster.positions
    if count is None:
        _note_unused(
            table, {patient, code, date, *described, *(roster.of_review if roster else ())}, reading
        )
    if not (options.windowed or UTILIZATION in map(derived_kind, options.describing_columns)):
        date = None
    dates = DateParser(options.date_order)
    for batch in table.batches([patient, code, count, date, *described]):
        codes = batch.column(code)
        codes = replace(codes, text=codes.text.replace(_SQL_NULLS, None))
        counts, blanks = (1.0, 0) if count is None else to_counts(batch.column(count))
        if count is not None:
            codes.refuse(codes.text.is_null().to_numpy() & (counts > 0), _NO_CODE)
        codes.check_names("code")
        if pa.types.is_floating(batch.cells[code].type):
            reading.note(
                "numeric_codes",
                "The codes are stored as numbers, so 008.5 has become 8.5 and 250.10 has become "
                "250.1. If that matters, store them as text.",
            )
        times = None if date is None else dates.parse(batch.column(date))
        log.add(batch.column(patient).names("id"), codes.text, times, counts)
        log.blank_counts += blanks
        if roster is not None:
            roster.add(batch, distinct=True)
        reading.progress(table.source.fraction_read)
    if log.patients().is_empty():
        raise table.origin.error("it has a header but no rows.")
    if reading.is_known is None and not options.case_sensitive_codes:
        _merge_spellings(log, reading)
    return log, None if roster is None else _one_row_each(roster)


def _note_unused(table: Table, used: set[object], reading: Reading) -> None:
    used = used | {table.find(name) for name in reading.options.ignore}
    unused = [n for p, n in enumerate(table.header) if p not in used and n not in ROW_NUMBER_NAMES]
    if unused:
        reading.note(
            "no_count_column",
            f"Each row counts once, and these columns are not used: {some(unused)}. "
            "If one holds counts, name it in `count_column`.",
        )


def _merge_spellings(log: EventLog, reading: Reading) -> None:
    """Codes that differ only in case or spaces become the commonest of them."""
    spelling = commonest_spellings(log.totals())
    if merged := [code for code, commonest in spelling.items() if commonest != code]:
        log.rename(spelling)
        reading.note(
            "codes_merged",
            f"These codes are counted with others that differ only in case or spaces: "
            f"{some(merged)}. If they are different codes, set `case_sensitive_codes`.",
        )


def _one_row_each(builder: RosterBuilder) -> Roster:
    builder.merge_repeats()
    keys = [position for position in (builder.id, builder.index_date) if position is not None]
    rows = pl.DataFrame({str(position): builder.column(position).text for position in keys})
    builder.column(builder.id).refuse(
        ~rows.select(pl.struct(pl.all()).is_first_distinct()).to_series(),
        "has another label or covariate here than in an earlier row. Make them agree, or give "
        "them in a patients file.",
    )
    return builder.build()
