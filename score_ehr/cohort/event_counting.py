"""Events and a roster become a cohort: who has a row, what is counted, what is derived."""

from typing import get_args

import numpy as np
import polars as pl

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import UTILIZATION, completed_years, derived_kind
from score_ehr.cohort.event_log import NO_CODE, EventLog, Ranges, SortedEvents
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.windows import Bounds, note_short_records, row_bounds, stops_at_index
from score_ehr.counting_rules import EventKind
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples, quote
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import CellOrigin, Column
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import EARLIEST, LATEST, UNDATED
from score_ehr.io.id_columns import refuse_respelled


def count_events(log: EventLog, patient_rows: PatientRows, context: ReadContext) -> Cohort:
    patient_rows = _match_patients(log, patient_rows, context)
    patients = log.numbers_of(patient_rows.ids)
    events = log.sorted()
    bounds = row_bounds(patient_rows, context) if log.is_dated else None
    everything = np.full(len(patients), EARLIEST), np.full(len(patients), LATEST)
    whole, undated = events.dated(patients, *everything), events.undated(patients)
    dated = whole if bounds is None else _in_window(events, patients, bounds, patient_rows, context)
    # In MEDS, an event with no time holds at all times.
    counted = [undated, dated] if bounds is None or log.layout == "meds" else [dated]
    _account_for_events(events, counted, whole, undated, context)
    if bounds is not None:
        note_short_records(patient_rows, bounds, log.observed, events.span(), context)
    absent = (
        name for name in context.options.describing_columns if name not in patient_rows.covariates
    )
    patient_rows.derived = tuple(name for name in absent if derived_kind(name) in log.derivable)
    for name in patient_rows.derived:
        values = _derive(derived_kind(name), log, events, dated, patient_rows)
        patient_rows.covariates[name] = Column(
            name, values.cast(pl.String), None, CellOrigin("cohort")
        )
    context.counting.stops_at_index = bounds is not None and stops_at_index(patient_rows, context)
    _note_other_counting(log, patient_rows, context)
    days = events.by_day(counted, context) if context.options.count_days else None
    if days is not None:
        counts = days[0] @ days[1]
    elif bounds is None:
        counts = events.count((undated[0], dated[1]), context)
    else:
        counts = events.count(dated, context)
        if len(counted) > 1:
            counts += events.count(undated, context)
    return Cohort(log.layout, patient_rows, log.codes(), counts, log.blank_counts, days=days)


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
    is_instant = bounds[1] == patient_rows.index_times + 1
    return events.until(dated, np.where(is_instant, patient_rows.index_times, LATEST), micros)


def _account_for_events(
    events: SortedEvents,
    counted: list[Ranges],
    whole: Ranges,
    undated: Ranges,
    context: ReadContext,
) -> None:
    account, used = context.account, events.within(*counted)
    uncoded = np.count_nonzero(used & (events.codes == NO_CODE))
    without_date, outside = (np.count_nonzero(events.within(r) & ~used) for r in (undated, whole))
    how = "counted, each code once a day" if context.options.count_days else "counted"
    account.use(ALL_FILES, "events", used.sum() - uncoded, how)
    account.skip(ALL_FILES, "events", uncoded, "no code, so it only marks a day in utilization")
    account.skip(ALL_FILES, "events", without_date, "no date")
    account.skip(ALL_FILES, "events", outside, "outside the window")
    account.skip(
        ALL_FILES, "events", (~used).sum() - without_date - outside, "the patient has no row"
    )
    if without_date:
        context.warn(
            CohortWarning.undated_events,
            f"{without_date:,} events have no date and are not counted.",
        )


def _note_other_counting(log: EventLog, patient_rows: PatientRows, context: ReadContext) -> None:
    """What scoring cannot do as training did."""
    trained, own = context.trained, context.counting
    if trained is None:
        return
    if trained.kinds and own.kinds is not None:
        needed = [k for k in get_args(EventKind) if k in trained.kinds and k not in own.kinds]
        if UTILIZATION not in map(derived_kind, patient_rows.derived):
            needed = [kind for kind in needed if kind != "visits"]
        if needed:
            context.warn(
                CohortWarning.missing_source,
                f"Training counted {' and '.join(needed)}, and these files have none, so the "
                "scores may be too low.",
            )
    if trained.stops_at_index and context.options.window_days_after is None:
        if patient_rows.index_times is not None and not log.is_dated:
            context.warn(
                CohortWarning.cut_off_not_applied,
                "Training counted nothing after the index date, but these events have no dates.",
            )
    elif own.stops_at_index and trained.layout != "wide":
        context.warn(
            CohortWarning.cut_off_not_trained,
            "Nothing after the prediction time is counted, though training counted whole records.",
        )
    # FHIR's resources are sorted into those like training's and the rest as they are read.
    if log.layout not in (trained.layout, "fhir") and "long" in (log.layout, trained.layout):
        for name in (name for name in patient_rows.derived if derived_kind(name) == UTILIZATION):
            context.warn(
                CohortWarning.covariate_derived,
                f"Covariate {quote(name)} counts the days with any event, and training's files had "
                "another layout. Check that both hold the same kinds of event, visits too.",
            )


def _match_patients(log: EventLog, patient_rows: PatientRows, context: ReadContext) -> PatientRows:
    recorded = log.patients()
    has_record = patient_rows.ids.is_in(recorded.implode()).to_numpy()
    unlisted = recorded.filter(~recorded.is_in(patient_rows.ids.implode()))
    if not has_record.any():
        raise file_error(
            "patients",
            f"it has no id in common with the cohort. It has "
            f"{format_examples(patient_rows.ids.head(3))}; "
            f"the cohort has {format_examples(recorded.head(3))}.",
        )
    refuse_respelled(patient_rows.ids.filter(~has_record), unlisted, "patients")
    if absent := int((~has_record).sum()):
        # A long table cannot list a patient without events; the other layouts list everyone.
        keep = log.layout == "long"
        context.warn(
            CohortWarning.rows_without_events,
            f"{absent:,} of {len(has_record):,} rows of the patients file are not in the cohort "
            f"file, and are {'kept with no counts' if keep else 'left out'}.",
        )
        if not keep:
            context.account.skip("patients", "rows", absent, "not in the cohort")
            patient_rows = patient_rows.take(np.flatnonzero(has_record))
    if unlisted.is_empty():
        return patient_rows
    lacking = "covariates" if patient_rows.covariates else _lacking_index(patient_rows, context)
    keep = not (context.options.listed_only or lacking)
    message = f"{len(unlisted):,} patients are not in the patients file, and are "
    message += "kept as unlabelled." if keep else "left out."
    if lacking and context.is_training and not context.options.listed_only:
        message += f" To learn from them too, list them with their {lacking} and a blank label."
    context.warn(CohortWarning.unlisted_patients, message)
    return patient_rows.with_unlabelled(unlisted) if keep else patient_rows


def _lacking_index(patient_rows: PatientRows, context: ReadContext) -> str | None:
    """A MEDS label file cannot list the unlabelled, but they can share its one prediction time."""
    times = patient_rows.index_times
    if times is None or (patient_rows.predicts and context.is_training and np.ptp(times) == 0):
        return None
    return "index dates"


def _derive(
    kind: str, log: EventLog, events: SortedEvents, dated: Ranges, patient_rows: PatientRows
) -> pl.Series:
    if kind == UTILIZATION:
        return pl.Series(events.active_days(dated))
    if kind == "age":
        born = np.array([log.births.get(patient, UNDATED) for patient in patient_rows.ids])
        at = (
            events.last_times(dated)
            if patient_rows.index_times is None
            else patient_rows.index_times
        )
        unknown = (born == UNDATED) | (at == UNDATED)
        years = completed_years(np.where(unknown, 0, born), np.where(unknown, 0, at))
        return pl.Series(years).set(pl.Series(unknown), None)
    sexes = pl.Series([log.sexes.get(patient) for patient in patient_rows.ids], dtype=pl.String)
    return sexes if kind == "sex" else (sexes == "female").cast(pl.Int8)
