"""Events and a roster become a cohort: who has a row, what is counted, what is derived."""

from typing import get_args

import numpy as np
import polars as pl

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import UTILIZATION, completed_years, derived_kind
from score_ehr.cohort.event_log import NO_CODE, EventLog, Ranges, SortedEvents
from score_ehr.cohort.patient_rows import Roster
from score_ehr.cohort.windows import Bounds, note_short_records, row_bounds, stops_at_index
from score_ehr.counting_rules import Kind
from score_ehr.errors import file_error, quote, some
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import Column, Origin
from score_ehr.io.context import Reading
from score_ehr.io.dates import EARLIEST, LATEST, UNDATED
from score_ehr.io.id_columns import refuse_respelled


def assemble(log: EventLog, roster: Roster, reading: Reading) -> Cohort:
    roster = _match_patients(log, roster, reading)
    patients = log.numbers_of(roster.ids)
    events = log.sorted()
    bounds = row_bounds(roster, reading) if log.is_dated else None
    everything = np.full(len(patients), EARLIEST), np.full(len(patients), LATEST)
    whole, undated = events.dated(patients, *everything), events.undated(patients)
    dated = whole if bounds is None else _in_window(events, patients, bounds, roster, reading)
    # In MEDS, an event with no time holds at all times.
    counted = [undated, dated] if bounds is None or log.layout == "meds" else [dated]
    _account_for_events(events, counted, whole, undated, reading)
    if bounds is not None:
        note_short_records(roster, bounds, log.observed, events.span(), reading)
    absent = (name for name in reading.options.describing_columns if name not in roster.covariates)
    roster.derived = tuple(name for name in absent if derived_kind(name) in log.derivable)
    for name in roster.derived:
        values = _derive(derived_kind(name), log, events, dated, roster)
        roster.covariates[name] = Column(name, values.cast(pl.String), None, Origin("cohort"))
    reading.counting.stops_at_index = bounds is not None and stops_at_index(roster, reading)
    _note_other_counting(log, roster, reading)
    days = events.by_day(counted, reading) if reading.options.count_days else None
    if days is not None:
        counts = days[0] @ days[1]
    elif bounds is None:
        counts = events.count((undated[0], dated[1]), reading)
    else:
        counts = events.count(dated, reading)
        if len(counted) > 1:
            counts += events.count(undated, reading)
    return Cohort(log.layout, roster, log.codes(), counts, log.blank_counts, days=days)


def _in_window(
    events: SortedEvents, patients: np.ndarray, bounds: Bounds, roster: Roster, reading: Reading
) -> Ranges:
    dated = events.dated(patients, *bounds)
    if roster.index_times is None or not stops_at_index(roster, reading):
        return dated
    micros = 0 if roster.index_micros is None else roster.index_micros
    is_instant = bounds[1] == roster.index_times + 1
    return events.until(dated, np.where(is_instant, roster.index_times, LATEST), micros)


def _account_for_events(
    events: SortedEvents, counted: list[Ranges], whole: Ranges, undated: Ranges, reading: Reading
) -> None:
    account, used = reading.account, events.within(*counted)
    uncoded = np.count_nonzero(used & (events.codes == NO_CODE))
    without_date, outside = (np.count_nonzero(events.within(r) & ~used) for r in (undated, whole))
    how = "counted, each code once a day" if reading.options.count_days else "counted"
    account.use(ALL_FILES, "events", used.sum() - uncoded, how)
    account.skip(ALL_FILES, "events", uncoded, "no code, so it only marks a day in utilization")
    account.skip(ALL_FILES, "events", without_date, "no date")
    account.skip(ALL_FILES, "events", outside, "outside the window")
    account.skip(
        ALL_FILES, "events", (~used).sum() - without_date - outside, "the patient has no row"
    )
    if without_date:
        reading.note("undated_events", f"{without_date:,} events have no date and are not counted.")


def _note_other_counting(log: EventLog, roster: Roster, reading: Reading) -> None:
    """What scoring cannot do as training did."""
    trained, own = reading.trained, reading.counting
    if trained is None:
        return
    if trained.kinds and own.kinds is not None:
        needed = [k for k in get_args(Kind) if k in trained.kinds and k not in own.kinds]
        if UTILIZATION not in map(derived_kind, roster.derived):
            needed = [kind for kind in needed if kind != "visits"]
        if needed:
            reading.note(
                "missing_source",
                f"Training counted {' and '.join(needed)}, and these files have none, so the "
                "scores may be too low.",
            )
    if trained.stops_at_index and reading.options.window_days_after is None:
        if roster.index_times is not None and not log.is_dated:
            reading.note(
                "cut_off_not_applied",
                "Training counted nothing after the index date, but these events have no dates.",
            )
    elif own.stops_at_index and trained.layout != "wide":
        reading.note(
            "cut_off_not_trained",
            "Nothing after the prediction time is counted, though training counted whole records.",
        )
    # FHIR's resources are sorted into those like training's and the rest as they are read.
    if log.layout not in (trained.layout, "fhir") and "long" in (log.layout, trained.layout):
        for name in (name for name in roster.derived if derived_kind(name) == UTILIZATION):
            reading.note(
                "covariate_derived",
                f"Covariate {quote(name)} counts the days with any event, and training's files had "
                "another layout. Check that both hold the same kinds of event, visits too.",
            )


def _match_patients(log: EventLog, roster: Roster, reading: Reading) -> Roster:
    recorded = log.patients()
    has_record = roster.ids.is_in(recorded.implode()).to_numpy()
    unlisted = recorded.filter(~recorded.is_in(roster.ids.implode()))
    if not has_record.any():
        raise file_error(
            "patients",
            f"it has no id in common with the cohort. It has {some(roster.ids.head(3))}; "
            f"the cohort has {some(recorded.head(3))}.",
        )
    refuse_respelled(roster.ids.filter(~has_record), unlisted, "patients")
    if absent := int((~has_record).sum()):
        # A long table cannot list a patient without events; the other layouts list everyone.
        keep = log.layout == "long"
        reading.note(
            "rows_without_events",
            f"{absent:,} of {len(has_record):,} rows of the patients file are not in the cohort "
            f"file, and are {'kept with no counts' if keep else 'left out'}.",
        )
        if not keep:
            reading.account.skip("patients", "rows", absent, "not in the cohort")
            roster = roster.take(np.flatnonzero(has_record))
    if unlisted.is_empty():
        return roster
    lacking = "covariates" if roster.covariates else _lacking_index(roster, reading)
    keep = not (reading.options.listed_only or lacking)
    message = f"{len(unlisted):,} patients are not in the patients file, and are "
    message += "kept as unlabelled." if keep else "left out."
    if lacking and reading.is_training and not reading.options.listed_only:
        message += f" To learn from them too, list them with their {lacking} and a blank label."
    reading.note("unlisted_patients", message)
    return roster.with_unlabelled(unlisted) if keep else roster


def _lacking_index(roster: Roster, reading: Reading) -> str | None:
    """A MEDS label file cannot list the unlabelled, but they can share its one prediction time."""
    times = roster.index_times
    if times is None or (roster.predicts and reading.is_training and np.ptp(times) == 0):
        return None
    return "index dates"


def _derive(
    kind: str, log: EventLog, events: SortedEvents, dated: Ranges, roster: Roster
) -> pl.Series:
    if kind == UTILIZATION:
        return pl.Series(events.active_days(dated))
    if kind == "age":
        born = np.array([log.births.get(patient, UNDATED) for patient in roster.ids])
        at = events.last_times(dated) if roster.index_times is None else roster.index_times
        unknown = (born == UNDATED) | (at == UNDATED)
        years = completed_years(np.where(unknown, 0, born), np.where(unknown, 0, at))
        return pl.Series(years).set(pl.Series(unknown), None)
    sexes = pl.Series([log.sexes.get(patient) for patient in roster.ids], dtype=pl.String)
    return sexes if kind == "sex" else (sexes == "female").cast(pl.Int8)
