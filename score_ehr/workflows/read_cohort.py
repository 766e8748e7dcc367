"""From files to a cohort, whatever their layout."""

from dataclasses import replace

import numpy as np

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.cohort.event_counting import count_events
from score_ehr.cohort.event_log import EventLog
from score_ehr.cohort.non_code_columns import without_non_codes
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.patient_table import has_prediction_time, read_patient_rows
from score_ehr.cohort.windows import stops_at_index
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.code_map import read_code_map
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.review.agreement import with_one_label_each
from score_ehr.review.chart_labels import with_charts
from score_ehr.sources.fhir import read_export
from score_ehr.sources.long.source import read_long
from score_ehr.sources.meds import held_out_rows, read_meds
from score_ehr.sources.omop import read_omop
from score_ehr.sources.wide import read_wide
from score_ehr.workflows.open_files import ID_COLUMNS, OpenFiles, open_cohort


def read_cohort(files: CohortFiles, context: ReadContext) -> Cohort:
    with open_cohort(files, context) as opened:
        if files.code_map is not None:
            context.code_map = read_code_map(files.code_map, context)
        context.counting.layout = opened.layout
        cohort = _read_layout(opened, files.patients is not None, context)
        if context.is_training and opened.table is not None:
            cohort = without_non_codes(cohort, context)
        for listed in filter(None, (opened.charts, opened.later_charts)):
            # The cohort's own reading has already insisted on whatever the charts lack.
            lenient = replace(context, optional_columns=context.options.describing_columns)
            beside = opened.patients or opened.table
            charts = read_patient_rows(listed, lenient, (), beside)
            cohort = with_charts(cohort, charts, listed.source.role, context)
    if cohort.blank_counts:
        context.warn(
            CohortWarning.blank_counts, f"{cohort.blank_counts:,} blank counts were read as zero."
        )
    if context.labels != "unread":
        cohort = with_one_label_each(cohort, context)
    is_windowed = context.options.windowed or stops_at_index(cohort.patient_rows, context)
    if cohort.layout != "wide" and not is_windowed and cohort.patient_rows.groups() is not None:
        context.warn(
            CohortWarning.repeated_rows,
            "Some patients have several rows, and with no window each row counts all their events.",
        )
    return cohort


def _read_layout(opened: OpenFiles, patients_chosen: bool, context: ReadContext) -> Cohort:
    patient_rows = None
    if opened.table is None:
        read = {"omop": read_omop, "meds": read_meds, "fhir": read_export}[opened.layout]
        log = read(opened.members, context)
    elif opened.layout == "long":
        as_trained = context.trained is not None and context.trained.stops_at_index
        may_stop = as_trained or has_prediction_time(opened.patients or opened.table)
        log, patient_rows = read_long(
            opened.table, context, opened.patients is None, opened.charts, may_stop
        )
    else:
        return _read_wide(opened.table, opened.charts, context)
    if opened.patients is not None:
        patient_rows = read_patient_rows(opened.patients, context, log.derivable, opened.charts)
    cohort = count_events(log, patient_rows or _everyone(log, opened.charts, context), context)
    held_out = held_out_rows(log, cohort.patient_rows, patients_chosen, context)
    return cohort.take(np.flatnonzero(~held_out)) if held_out.any() else cohort


def _read_wide(table: Table, charts: Table | None, context: ReadContext) -> Cohort:
    if context.options.windowed:
        context.warn(
            CohortWarning.window_not_applied,
            "A wide table has no event dates, so its counts are taken to be those of the window.",
        )
    if context.options.count_days:
        context.warn(
            CohortWarning.count_days_not_applied,
            "A wide table has no event dates, so its counts are taken to be numbers of days.",
        )
    try:
        return read_wide(table, context, charts)
    except CohortError as error:
        if charts is None or error.row is None or error.field != "cohort":
            raise
        advice = (
            " The cohort has no column 'code', so it was read as wide. If it lists events, set "
            "`code_column`."
        )
        raise CohortError(error.message + advice, error.field, error.row, error.column) from None


def _everyone(log: EventLog, charts: Table | None, context: ReadContext) -> PatientRows:
    """With no patients file, each person of an OMOP, MEDS or FHIR cohort is a row."""
    needed = [
        name
        for name in context.options.describing_columns
        if derived_kind(name) not in log.derivable and name not in context.optional_columns
    ]
    if needed or (context.needs_labels and charts is None):
        what = f"columns {format_examples(needed)}" if needed else "labels"
        raise CohortError(
            f"The {what} must come in a patients file, and none was given.", "patients"
        )
    if log.patients().is_empty():
        raise file_error("cohort", "it holds no patient.")
    return PatientRows(ID_COLUMNS[log.layout], log.patients(), None, None, {})
