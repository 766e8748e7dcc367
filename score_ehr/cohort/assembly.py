"""Events and a roster become a cohort: who has a row, what is counted, what is derived."""

import numpy as np
import polars as pl

from score_ehr.cohort.cells import Column, Origin
from score_ehr.cohort.dates import UNDATED
from score_ehr.cohort.errors import CohortError, file_error, quote, some
from score_ehr.cohort.events import EventLog, Ranges, SortedEvents
from score_ehr.cohort.records import Cohort, Reading, Roster
from score_ehr.cohort.timeline import (
    EARLIEST,
    LATEST,
    UTILIZATION,
    Times,
    completed_years,
    derived_kind,
    window,
)


def assemble(log: EventLog, roster: Roster, reading: Reading) -> Cohort:
    roster = _match_patients(log, roster, reading)
    patients = log.numbers_of(roster.ids)
    events = log.sorted()
    bounds = _bounds(roster, reading)
    everything = np.full(len(patients), EARLIEST), np.full(len(patients), LATEST)
    dated, undated = events.dated(patients, *(bounds or everything)), events.undated(patients)
    if bounds is None:
        counts = events.count((undated[0], dated[1]), reading)
    else:
        counts = events.count(dated, reading)
        if log.layout == "meds":  # there, an event with no time holds at all times
            counts += events.count(undated, reading)
        elif skipped := int(np.ptp(events.undated(np.unique(patients)), axis=0).sum()):
            reading.note("undated_events", f"{skipped:,} events have no date and are not counted.")
    if bounds is None and roster.groups() is not None:
        reading.note(
            "repeated_rows",
            "Some patients have several rows, and with no window each row counts all their events.",
        )
    absent = (name for name in reading.options.describing_columns if name not in roster.covariates)
    names = [name for name in absent if derived_kind(name) in log.derivable]
    for name in names:
        values = _derive(derived_kind(name), log, events, dated, roster)
        roster.covariates[name] = Column(name, values.cast(pl.String), None, Origin("cohort"))
    roster.derived = tuple(names)
    return Cohort(log.layout, roster, log.codes(), counts, log.blank_counts)


def _bounds(roster: Roster, reading: Reading) -> tuple[Times, Times] | None:
    options = reading.options
    if not options.windowed and not roster.predicts:
        return None
    if roster.index_times is None:
        raise CohortError(
            "Events are counted in a window, so each row needs an index date. Give the patients "
            "file a column 'index_date', or name the column in `index_date`.",
            "config.index_date",
        )
    start, end = window(roster.index_times, options)
    if roster.predicts and options.window_days_after is None:
        end = roster.index_times + 1
    return start, end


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
        # A long table cannot list a patient without events; OMOP and MEDS list everyone.
        keep = log.layout == "long"
        reading.note(
            "rows_without_events",
            f"{absent:,} of {len(has_record):,} rows of the patients file are not in the cohort "
            f"file, and are {'kept with no counts' if keep else 'left out'}.",
        )
        roster = roster if keep else roster.take(np.flatnonzero(has_record))
    if unlisted.is_empty():
        return roster
    keep = not (reading.options.listed_only or roster.covariates or roster.index_times is not None)
    reading.note(
        "unlisted_patients",
        f"{len(unlisted):,} patients are not in the patients file, and are "
        + ("kept as unlabelled." if keep else "left out."),
    )
    if not keep:
        return roster
    return roster.with_unlabelled(unlisted)


def refuse_respelled(listed: pl.Series, recorded: pl.Series, role: str) -> None:
    """A spreadsheet turns 00123 into 123, which would part a patient from their events."""

    def loosely(ids: pl.Series) -> pl.DataFrame:
        key = ids.str.to_lowercase().str.strip_suffix(".0").str.strip_chars_start("0")
        return pl.DataFrame({"key": key, "id": ids}).unique(
            "key", keep="first", maintain_order=True
        )

    pairs = loosely(listed).join(loosely(recorded), on="key", maintain_order="left")
    if len(pairs):
        _, here, there = pairs.row(0)
        raise file_error(
            role,
            f"the id {quote(here)} is spelled {quote(there)} in the cohort file. "
            "Ids are text: spell them alike in both.",
        )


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
