"""Remove the placeholder dates, such as 9999-12-31, from a cohort's events."""

from dataclasses import replace

import numpy as np

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.sorted_events import KEYS_PER_PATIENT, TIME_OFFSET, SortedEvents
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.dates import DAY
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.placeholder_dates import placeholder_days
from score_ehr.io.read_context import ReadContext

# Models with earlier counting rules were trained with placeholder dates as they were written.
UNDATING_VERSION = 2


def without_placeholder_dates(
    events: SortedEvents, drop: bool, context: ReadContext
) -> SortedEvents:
    """Make the events that have a placeholder date undated, or with `drop` leave them out."""
    days = events.keys % KEYS_PER_PATIENT
    days //= DAY
    occurs = np.zeros(KEYS_PER_PATIENT // DAY + 1, bool)
    occurs[days] = True
    occurs[0] = False  # the undated events
    placeholders = placeholder_days(np.flatnonzero(occurs) * DAY - TIME_OFFSET)
    if not len(placeholders):
        return events
    is_placeholder = np.isin(days, (placeholders + TIME_OFFSET) // DAY)
    number = int(is_placeholder.sum())
    context.log.warnings.append(placeholder_warning(number, context.counting_version))
    if context.counting_version < UNDATING_VERSION:
        return events
    keys = events.keys.copy()
    keys[is_placeholder] -= keys[is_placeholder] % KEYS_PER_PATIENT
    order = np.flatnonzero(~is_placeholder) if drop else np.argsort(keys, kind="stable")
    context.account.skip(ALL_FILES, "events", len(keys) - len(order), "a placeholder date")
    return replace(events, keys=keys).take(order)


def placeholder_warning(events: int, counting_version: int) -> Diagnostic:
    outcome = (
        "They are treated as undated."
        if counting_version >= UNDATING_VERSION
        else "This model was trained to use such dates as they are, so blank them or retrain it."
    )
    return CohortWarning.placeholder_dates(
        f"{events:,} events have an impossible date, or a placeholder such as 9999-12-31 or "
        f"1900-01-01. {outcome}"
    )
