"""Count a source's events for each row of the cohort, within the row's window."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import UTILIZATION, ages, derived_kind
from score_ehr.cohort.lab_results import LabResults
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.sorted_events import NO_CODE, EventLog, Ranges, SortedEvents
from score_ehr.cohort.source import Source, SourceSummary
from score_ehr.cohort.undating import without_placeholder_dates
from score_ehr.cohort.value_log import NO_RESULT, ValueLog
from score_ehr.cohort.windows import Bounds, row_bounds, stops_at_index, warn_of_incomplete_windows
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import CellOrigin, Column
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import EARLIEST, LATEST, UNDATED
from score_ehr.io.placeholder_dates import are_placeholders


def count_events(
    log: EventLog,
    values: ValueLog,
    source: Source,
    summary: SourceSummary,
    patient_rows: PatientRows,
) -> Cohort:
    context = source.context
    patients = log.patient_numbers(patient_rows.ids)
    events = log.sorted()
    bounds = row_bounds(patient_rows, context) if summary.has_dates else None
    if summary.has_dates:
        # An event whose date is unknown must not pass for a static one, which is in every window.
        drop = bounds is not None and source.undated_events_always_count
        events = without_placeholder_dates(events, drop, context)
    all_time = np.full(len(patients), EARLIEST), np.full(len(patients), LATEST)
    all_dated, undated = events.dated(patients, *all_time), events.undated(patients)
    dated = (
        all_dated if bounds is None else _in_window(events, patients, bounds, patient_rows, context)
    )
    counted = [undated, dated] if bounds is None or source.undated_events_always_count else [dated]
    _account_for_events(events, counted, all_dated, undated, context)
    if bounds is not None:
        warn_of_incomplete_windows(
            patient_rows, bounds, summary.observation_periods, events.span(), context
        )

    derived = {
        name: _derived_column(name, summary, events, dated, all_dated, patient_rows, context)
        for name in context.options.describing_columns
        if name not in patient_rows.covariates and derived_kind(name) in source.derivable
    }
    patient_rows = replace(
        patient_rows, covariates=patient_rows.covariates | derived, derived=tuple(derived)
    )

    days = events.by_day(counted, context) if context.options.count_days else None
    if days is not None:
        counts = days[0] @ days[1]
    elif bounds is None:
        counts = events.count((undated[0], dated[1]), context)
    else:
        counts = events.count(dated, context)
        if source.undated_events_always_count:
            counts += events.count(undated, context)
    ends_at_index = bounds is not None and stops_at_index(patient_rows, context)
    return Cohort(
        patient_rows,
        log.codes(),
        counts,
        summary.counting.model_copy(update={"stops_at_index": ends_at_index}),
        code_names=summary.code_names,
        blank_counts=summary.blank_counts,
        days=days,
        lab_results=_lab_results(events, counted, values, log.codes(), context),
    )


def _lab_results(
    events: SortedEvents,
    counted: list[Ranges],
    values: ValueLog,
    codes: list[str],
    context: ReadContext,
) -> LabResults | None:
    """Give each row the results of the events that it counts."""
    if events.results is None:
        return None
    positions = np.flatnonzero(events.results != NO_RESULT)
    first, stop = (
        np.searchsorted(positions, np.column_stack(ends).ravel())
        for ends in zip(*counted, strict=True)
    )
    sizes = np.maximum(stop - first, 0)
    ends = np.concatenate([[0], np.cumsum(sizes)])
    context.limits.check("max_counts", int(ends[-1]), "cohort")
    columns = np.arange(ends[-1]) + np.repeat(first - ends[:-1], sizes)
    cells = np.ones(len(columns), bool), columns, ends[:: len(counted)]
    by_row = sparse.csr_array(cells, shape=(len(counted[0][0]), len(positions)))
    measured = events.take(positions)
    times = measured.times()
    times[are_placeholders(times)] = UNDATED
    return values.results(by_row, events.results[positions], measured.codes, times, codes)


def _in_window(
    events: SortedEvents,
    patients: np.ndarray,
    bounds: Bounds,
    patient_rows: PatientRows,
    context: ReadContext,
) -> Ranges:
    dated = events.dated(patients, *bounds)
    if patient_rows.index_times is None or not stops_at_index(patient_rows, context):
        return dated
    micros = 0 if patient_rows.index_micros is None else patient_rows.index_micros
    ends_at_index_time = bounds[1] == patient_rows.index_times + 1
    return events.until(
        dated, np.where(ends_at_index_time, patient_rows.index_times, LATEST), micros
    )


def _account_for_events(
    events: SortedEvents,
    counted: list[Ranges],
    all_dated: Ranges,
    undated: Ranges,
    context: ReadContext,
) -> None:
    account, used = context.account, events.within(*counted)
    uncoded = np.count_nonzero(used & (events.codes == NO_CODE))
    without_date, outside = (
        np.count_nonzero(events.within(r) & ~used) for r in (undated, all_dated)
    )
    outcome = "counted, each code once a day" if context.options.count_days else "counted"
    account.use(ALL_FILES, "events", used.sum() - uncoded, outcome)
    account.skip(
        ALL_FILES, "events", uncoded, "no code, so used only to count days for utilization"
    )
    account.skip(ALL_FILES, "events", without_date, "no date")
    account.skip(ALL_FILES, "events", outside, "outside the window")
    account.skip(
        ALL_FILES,
        "events",
        (~used).sum() - without_date - outside,
        "the patient is not in the cohort",
    )
    if without_date:
        context.warn(
            CohortWarning.undated_events,
            f"{without_date:,} events have no date and are not counted.",
        )


def _derived_column(
    name: str,
    summary: SourceSummary,
    events: SortedEvents,
    dated: Ranges,
    all_dated: Ranges,
    rows: PatientRows,
    context: ReadContext,
) -> Column:
    if name in summary.patient_columns:
        return summary.patient_columns[name].for_patients(rows.ids)
    kind = derived_kind(name)
    if kind == UTILIZATION:
        values = pl.Series(events.active_days(dated))
    elif kind == "age":
        birth_times = np.array([summary.birth_times.get(patient, UNDATED) for patient in rows.ids])
        reference_times = events.last_times(dated) if rows.index_times is None else rows.index_times
        values, warnings = ages(birth_times, reference_times, events.last_times(all_dated))
        context.log.warnings.extend(warnings)
    else:
        sexes = pl.Series([summary.sexes.get(patient) for patient in rows.ids], dtype=pl.String)
        values = sexes if kind == "sex" else (sexes == "female").cast(pl.Int8)
    return Column(name, values.cast(pl.String), None, CellOrigin("cohort"))
