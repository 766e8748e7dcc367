"""The stretch of time in which each row's events count, and records that fill only part of it."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import DAY, EARLIEST, LATEST, Times, seconds
from score_ehr.options import CohortOptions

Bounds = tuple[Times, Times]
# A record that misses less of its window than this changes few counts.
_SHORTFALL = 0.1
# With fewer patients, the first and last events say nothing of where the extract ends.
_TELLING_PATIENTS = 50
# Dates further ahead than this have been moved there to hide the real ones.
_SHIFTED = 5 * 365 * DAY


class Window(TypedDict):
    """The first and the last day that counted, or None for an open end."""

    start: str | None
    end: str | None


def stops_at_index(patient_rows: PatientRows, context: ReadContext) -> bool:
    as_trained = context.trained is not None and context.trained.counting.stops_at_index
    is_open = patient_rows.index_times is not None and context.options.window_days_after is None
    return is_open and (patient_rows.predicts or as_trained)


def row_bounds(patient_rows: PatientRows, context: ReadContext) -> Bounds | None:
    """From the first second counted to the first one not counted; None if every event counts."""
    options, index, stops = (
        context.options,
        patient_rows.index_times,
        stops_at_index(patient_rows, context),
    )
    if not (options.windowed or stops):
        return None
    if index is None:
        raise CohortError(
            "Events are counted in a window, so each row needs an index date. Give the patients "
            "file a column 'index_date', or name the column in `index_date`.",
            "config.index_date",
        )
    start, end = window(index, options)
    if stops:  # a date alone stands for the whole of its day
        end = index + np.where(patient_rows.predicts | (index % DAY > 0), 1, DAY)
    return start, end


def as_days(start: int, end: int) -> Window:
    def day(time: int) -> str:
        return str(np.datetime64(time // DAY, "D"))

    first, last = seconds(date.min), seconds(date.max) + DAY
    return Window(
        start=day(start) if start >= first else None, end=day(end - 1) if end <= last else None
    )


def days_to_come(index: Times, end: Times) -> Times:
    """How many days of each window have not begun. Tomorrow has, somewhere."""
    today = seconds(date.today())
    days, is_shifted = (end - 1 - today) // DAY, index > today + _SHIFTED
    return np.where((end < LATEST) & (days > 1) & ~is_shifted, days, 0)


def note_short_records(
    patient_rows: PatientRows,
    bounds: Bounds,
    periods: Sequence[pl.DataFrame],
    extract: tuple[int, int] | None,
    context: ReadContext,
) -> None:
    """`periods` are those in which each patient was on record; `extract` spans all events."""
    (start, end), index = bounds, patient_rows.index_times
    assert index is not None
    rows = f"of {len(start):,} rows"
    if unfinished := np.count_nonzero(to_come := days_to_come(index, end)):
        context.warn(
            CohortWarning.window_not_over,
            f"The windows of {unfinished:,} {rows} have not ended: the last ends on "
            f"{as_days(0, int(end[to_come.argmax()]))['end']}. Their counts are too low.",
        )
    # An open end has no length to fall short of.
    start = np.where(start > EARLIEST, start, index - index % DAY)
    end = np.where((end < LATEST) & (to_come == 0), end, index - index % DAY + DAY)
    if periods:
        seen, cause = (
            _observed(patient_rows.ids, start, end, pl.concat(periods)),
            "observation period",
        )
    elif extract and patient_rows.ids.n_unique() >= _TELLING_PATIENTS:
        seen = np.minimum(end, extract[1] + DAY) - np.maximum(start, extract[0])
        cause = "cohort's first or last event"
    else:
        return
    short = (seen < (1 - _SHORTFALL) * (end - start)) & (end - start > 2 * DAY)
    if short.sum() > _SHORTFALL * len(short) * context.is_training:
        observed, whole = (np.median(days[short].clip(0)) / DAY for days in (seen, end - start))
        context.warn(
            CohortWarning.short_records,
            f"By the {cause}, {short.sum():,} {rows} are on record for only part of the window, "
            f"typically {observed:,.0f} of {whole:,.0f} days. Their counts are too low.",
        )


def _observed(ids: pl.Series, start: Times, end: Times, periods: pl.DataFrame) -> Times:
    """A patient with no period at all is given the benefit of the doubt."""
    rows = pl.DataFrame({"id": ids, "from": start, "to": end}).with_row_index()
    overlap = pl.min_horizontal("to", "end") - pl.max_horizontal("from", "start")
    seen = (
        rows.join(periods.unique(), "id", "left").group_by("index").agg(seen=overlap.clip(0).sum())
    )
    return seen.sort("index")["seen"].to_numpy()


def window(index: Times, options: CohortOptions) -> tuple[Times, Times]:
    """From the first second counted to the first one not counted: whole days, both ends in."""
    midnight = index - index % DAY
    before, after = options.window_days_before, options.window_days_after
    start = np.full_like(index, EARLIEST) if before is None else midnight - before * DAY
    end = np.full_like(index, LATEST) if after is None else midnight + (after + 1) * DAY
    return np.maximum(start, EARLIEST), end
