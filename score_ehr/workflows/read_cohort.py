"""From files to a cohort, whatever their layout."""

from dataclasses import replace

import numpy as np

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.cohort.event_counting import assemble
from score_ehr.cohort.event_log import EventLog
from score_ehr.cohort.non_code_columns import without_non_codes
from score_ehr.cohort.patient_rows import Roster
from score_ehr.cohort.patient_table import has_prediction_time, read_roster
from score_ehr.cohort.windows import stops_at_index
from score_ehr.errors import CohortError, file_error, some
from score_ehr.io.code_map import read_code_map
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.context import Reading
from score_ehr.io.tables.base import Table
from score_ehr.review.agreement import with_one_label_each
from score_ehr.review.chart_labels import with_charts
from score_ehr.sources.fhir import read_export
from score_ehr.sources.long.source import read_long
from score_ehr.sources.meds import held_out_rows, read_meds
from score_ehr.sources.omop import read_omop
from score_ehr.sources.wide import read_wide
from score_ehr.workflows.open_files import ID_COLUMNS, OpenCohort, open_cohort


def read_cohort(files: CohortFiles, reading: Reading) -> Cohort:
    with open_cohort(files, reading) as opened:
        if files.code_map is not None:
            reading.code_map = read_code_map(files.code_map, reading)
        reading.counting.layout = opened.layout
        cohort = _read_layout(opened, files.patients is not None, reading)
        if reading.is_training and opened.table is not None:
            cohort = without_non_codes(cohort, reading)
        for listed in filter(None, (opened.charts, opened.later_charts)):
            # The cohort's own reading has already insisted on whatever the charts lack.
            lenient = replace(reading, optional_columns=reading.options.describing_columns)
            beside = opened.patients or opened.table
            charts = read_roster(listed, lenient, (), beside)
            cohort = with_charts(cohort, charts, listed.source.role, reading)
    if cohort.blank_counts:
        reading.note("blank_counts", f"{cohort.blank_counts:,} blank counts were read as zero.")
    if reading.labels != "unread":
        cohort = with_one_label_each(cohort, reading)
    is_windowed = reading.options.windowed or stops_at_index(cohort.roster, reading)
    if cohort.layout != "wide" and not is_windowed and cohort.roster.groups() is not None:
        reading.note(
            "repeated_rows",
            "Some patients have several rows, and with no window each row counts all their events.",
        )
    return cohort


def _read_layout(opened: OpenCohort, patients_chosen: bool, reading: Reading) -> Cohort:
    roster = None
    if opened.table is None:
        read = {"omop": read_omop, "meds": read_meds, "fhir": read_export}[opened.layout]
        log = read(opened.members, reading)
    elif opened.layout == "long":
        as_trained = reading.trained is not None and reading.trained.stops_at_index
        may_stop = as_trained or has_prediction_time(opened.patients or opened.table)
        log, roster = read_long(
            opened.table, reading, opened.patients is None, opened.charts, may_stop
        )
    else:
        return _read_wide(opened.table, opened.charts, reading)
    if opened.patients is not None:
        roster = read_roster(opened.patients, reading, log.derivable, opened.charts)
    cohort = assemble(log, roster or _everyone(log, opened.charts, reading), reading)
    held_out = held_out_rows(log, cohort.roster, patients_chosen, reading)
    return cohort.take(np.flatnonzero(~held_out)) if held_out.any() else cohort


def _read_wide(table: Table, charts: Table | None, reading: Reading) -> Cohort:
    if reading.options.windowed:
        reading.note(
            "window_not_applied",
            "A wide table has no event dates, so its counts are taken to be those of the window.",
        )
    if reading.options.count_days:
        reading.note(
            "count_days_not_applied",
            "A wide table has no event dates, so its counts are taken to be numbers of days.",
        )
    try:
        return read_wide(table, reading, charts)
    except CohortError as error:
        if charts is None or error.row is None or error.field != "cohort":
            raise
        advice = (
            " The cohort has no column 'code', so it was read as wide. If it lists events, set "
            "`code_column`."
        )
        raise CohortError(error.message + advice, error.field, error.row, error.column) from None


def _everyone(log: EventLog, charts: Table | None, reading: Reading) -> Roster:
    """With no patients file, each person of an OMOP, MEDS or FHIR cohort is a row."""
    needed = [
        name
        for name in reading.options.describing_columns
        if derived_kind(name) not in log.derivable and name not in reading.optional_columns
    ]
    if needed or (reading.needs_labels and charts is None):
        what = f"columns {some(needed)}" if needed else "labels"
        raise CohortError(
            f"The {what} must come in a patients file, and none was given.", "patients"
        )
    if log.patients().is_empty():
        raise file_error("cohort", "it holds no patient.")
    return Roster(ID_COLUMNS[log.layout], log.patients(), None, None, {})
