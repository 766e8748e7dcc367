"""Count a source's events for each row of the cohort, within the row's window."""

from dataclasses import replace
from typing import SupportsInt

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import UTILIZATION, ages, derived_kind
from score_ehr.cohort.lab_results import LabResults
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.remove_placeholder_dates import without_placeholder_dates
from score_ehr.cohort.sorted_events import NO_CODE, EventLog, Ranges, SortedEvents
from score_ehr.cohort.source import Source, SourceSummary
from score_ehr.cohort.value_log import NO_RESULT, ValueLog
from score_ehr.cohort.windows import Bounds, row_bounds, stops_at_index, warn_of_incomplete_windows
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import CellOrigin, Column
from score_ehr.io.dates import EARLIEST, LATEST, UNDATED
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.placeholder_dates import are_placeholders
from score_ehr.io.read_context import ReadContext

_FROM_DATES = (UTILIZATION, "age")
_NOT_IN_COHORT = "the patient is not in the cohort"


def count_events(
    log: EventLog,
    values: ValueLog,
    source: Source,
    summary: SourceSummary,
    patient_rows: PatientRows,
) -> Cohort:
    context = source.context
    patients = log.patient_numbers(patient_rows.ids)
    if not (summary.has_dates or log.has_results or _needs_sorted_events(patient_rows, source)):
        derived = {
            name: _demographic_column(name, summary, patient_rows)
            for name in _derived_names(patient_rows, source)
        }
        return Cohort(
            _with_derived(patient_rows, derived),
            log.codes(),
            _count_all(log, patients, context),
            summary.counting,
            code_names=summary.code_names,
            blank_counts=summary.blank_counts,
        )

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
        for name in _derived_names(patient_rows, source)
    }
    patient_rows = _with_derived(patient_rows, derived)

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


def _needs_sorted_events(rows: PatientRows, source: Source) -> bool:
    kinds = set(map(derived_kind, _derived_names(rows, source)))
    return source.context.options.count_days or not kinds.isdisjoint(_FROM_DATES)


def _count_all(
    log: EventLog, patients: NDArray[np.int64], context: ReadContext
) -> sparse.csr_array:
    """Give each row all of its patient's events."""
    counts, n_events, n_uncoded = log.count_all()
    is_listed = np.zeros(len(n_events), bool)
    is_listed[patients] = True
    _account_for_counted(n_events[is_listed].sum(), n_uncoded[is_listed].sum(), context)
    context.account.skip(ALL_FILES, "events", n_events[~is_listed].sum(), _NOT_IN_COHORT)
    context.limits.check("max_counts", int(np.diff(counts.indptr)[patients].sum()), "cohort")
    return counts if np.array_equal(patients, np.arange(len(n_events))) else counts[patients]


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


def _account_for_counted(
    n_events: SupportsInt, n_uncoded: SupportsInt, context: ReadContext
) -> None:
    outcome = "counted, each code once a day" if context.options.count_days else "counted"
    context.account.use(ALL_FILES, "events", int(n_events) - int(n_uncoded), outcome)
    reason = "no code, so used only to count days for utilization"
    context.account.skip(ALL_FILES, "events", n_uncoded, reason)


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
    _account_for_counted(used.sum(), uncoded, context)
    account.skip(ALL_FILES, "events", without_date, "no date")
    account.skip(ALL_FILES, "events", outside, "outside the window")
    account.skip(ALL_FILES, "events", (~used).sum() - without_date - outside, _NOT_IN_COHORT)
    if without_date:
        context.warn(
            CohortWarning.undated_events,
            f"{without_date:,} events have no date and are not counted.",
        )


def _derived_names(rows: PatientRows, source: Source) -> list[str]:
    return [
        name
        for name in source.context.options.describing_columns
        if name not in rows.covariates and derived_kind(name) in source.derivable
    ]


def _with_derived(rows: PatientRows, derived: dict[str, Column]) -> PatientRows:
    return replace(rows, covariates=rows.covariates | derived, derived=tuple(derived))


def _derived_column(
    name: str,
    summary: SourceSummary,
    events: SortedEvents,
    dated: Ranges,
    all_dated: Ranges,
    rows: PatientRows,
    context: ReadContext,
) -> Column:
    kind = derived_kind(name)
    if name in summary.patient_columns or kind not in _FROM_DATES:
        return _demographic_column(name, summary, rows)
    if kind == UTILIZATION:
        return _as_column(name, pl.Series(events.active_days(dated)))
    birth_times = np.array([summary.birth_times.get(patient, UNDATED) for patient in rows.ids])
    reference_times = events.last_times(dated) if rows.index_times is None else rows.index_times
    values, warnings = ages(birth_times, reference_times, events.last_times(all_dated))
    context.log.warnings.extend(warnings)
    return _as_column(name, values)


def _demographic_column(name: str, summary: SourceSummary, rows: PatientRows) -> Column:
    if name in summary.patient_columns:
        return summary.patient_columns[name].for_patients(rows.ids)
    sexes = pl.Series([summary.sexes.get(patient) for patient in rows.ids], dtype=pl.String)
    is_sex = derived_kind(name) == "sex"
    return _as_column(name, sexes if is_sex else (sexes == "female").cast(pl.Int8))


def _as_column(name: str, values: pl.Series) -> Column:
    return Column(name, values.cast(pl.String), None, CellOrigin("cohort"))
