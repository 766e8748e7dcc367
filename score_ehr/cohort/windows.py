"""Compute the window in which each row's events count, and warn of incomplete windows."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.io.dates import DAY, EARLIEST, LATEST, Times, seconds
from score_ehr.io.placeholder_dates import DATE_SHIFT_THRESHOLD
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions

Bounds = tuple[Times, Times]
# A record that misses less than this fraction of its window has little effect on the counts.
_TOLERATED_SHORTFALL = 0.1
# With fewer patients, the first and last events do not show which period the extract covers.
_MIN_PATIENTS = 50


class Window(TypedDict):
    """The first and the last day that counted, or None for an open end."""

    start: str | None
    end: str | None


def stops_at_index(patient_rows: PatientRows, context: ReadContext) -> bool:
    """Whether events after the index date are excluded, although no option says so."""
    as_trained = context.trained is not None and context.trained.counting.stops_at_index
    is_open = patient_rows.index_times is not None and context.options.window_days_after is None
    return is_open and (patient_rows.predicts or as_trained)


def row_bounds(patient_rows: PatientRows, context: ReadContext) -> Bounds | None:
    """Return each row's start (inclusive) and end (exclusive), or None if all events count."""
    options, index = context.options, patient_rows.index_times
    ends_at_index = stops_at_index(patient_rows, context)
    if not (options.windowed or ends_at_index):
        return None
    if index is None:
        raise CohortError(
            "Events are counted in a window, so each row needs an index date. Give the patients "
            "file a column 'index_date', or name the column in `index_date`.",
            "config.index_date",
        )
    start, end = window_around(index, options)
    if ends_at_index:  # a date without a time includes the whole day
        end = index + np.where(patient_rows.predicts | (index % DAY > 0), 1, DAY)
    return start, end


def window_dates(start: int, end: int) -> Window:
    """Convert bounds in seconds to the first and last day of the window."""

    def day(time: int) -> str:
        return str(np.datetime64(time // DAY, "D"))

    first, last = seconds(date.min), seconds(date.max) + DAY
    return Window(
        start=day(start) if start >= first else None, end=day(end - 1) if end <= last else None
    )


def future_days_in_window(index: Times, end: Times) -> Times:
    """Return the number of days of each window that are still in the future.

    A window that ends tomorrow gives zero, to allow for time zones.
    """
    today = seconds(date.today())
    days, is_shifted = (end - 1 - today) // DAY, index > today + DATE_SHIFT_THRESHOLD
    return np.where((end < LATEST) & (days > 1) & ~is_shifted, days, 0)


def warn_of_incomplete_windows(
    patient_rows: PatientRows,
    bounds: Bounds,
    periods: Sequence[pl.DataFrame],
    extract: tuple[int, int] | None,
    context: ReadContext,
) -> None:
    """Warn of windows that have not ended, or that the records cover only in part.

    `periods` are the patients' observation periods. `extract` is the first and last event time.
    """
    (start, end), index = bounds, patient_rows.index_times
    assert index is not None
    of_all_rows = f"of {len(start):,} rows"
    if unfinished := np.count_nonzero(future_days := future_days_in_window(index, end)):
        context.warn(
            CohortWarning.window_not_over,
            f"The windows of {unfinished:,} {of_all_rows} have not ended: the last ends on "
            f"{window_dates(0, int(end[future_days.argmax()]))['end']}. Their counts are too low.",
        )
    # An open end has no expected length, so the index date is used in its place.
    start = np.where(start > EARLIEST, start, index - index % DAY)
    end = np.where((end < LATEST) & (future_days == 0), end, index - index % DAY + DAY)
    if periods:
        covered = _observed_seconds(patient_rows.ids, start, end, pl.concat(periods))
        evidence = "observation period"
    elif extract and patient_rows.ids.n_unique() >= _MIN_PATIENTS:
        covered = np.minimum(end, extract[1] + DAY) - np.maximum(start, extract[0])
        evidence = "cohort's first or last event"
    else:
        return
    is_short = (covered < (1 - _TOLERATED_SHORTFALL) * (end - start)) & (end - start > 2 * DAY)
    tolerated = _TOLERATED_SHORTFALL * len(is_short) if context.is_training else 0
    if is_short.sum() > tolerated:
        observed, expected = (
            np.median(days[is_short].clip(0)) / DAY for days in (covered, end - start)
        )
        context.warn(
            CohortWarning.short_records,
            f"According to the {evidence}, {is_short.sum():,} {of_all_rows} have records for "
            f"only part of the window, typically {observed:,.0f} of {expected:,.0f} days. Their "
            "counts are too low.",
        )


def _observed_seconds(ids: pl.Series, start: Times, end: Times, periods: pl.DataFrame) -> Times:
    """Return the observed seconds of each window. A patient with no period is fully observed."""
    rows = pl.DataFrame({"id": ids, "from": start, "to": end}).with_row_index()
    overlap = pl.min_horizontal("to", "end") - pl.max_horizontal("from", "start")
    covered = (
        rows.join(periods.unique(), "id", "left").group_by("index").agg(seen=overlap.clip(0).sum())
    )
    return covered.sort("index")["seen"].to_numpy()


def window_around(index: Times, options: CohortOptions) -> tuple[Times, Times]:
    """Return the start (inclusive) and end (exclusive) in seconds of windows of whole days."""
    midnight = index - index % DAY
    before, after = options.window_days_before, options.window_days_after
    start = np.full_like(index, EARLIEST) if before is None else midnight - before * DAY
    end = np.full_like(index, LATEST) if after is None else midnight + (after + 1) * DAY
    return np.maximum(start, EARLIEST), end
