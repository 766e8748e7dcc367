"""What a caller must hear about resources that cannot be counted as training's events were."""

from collections.abc import Callable, Iterable

from score_ehr.errors import format_examples
from score_ehr.io.dates import DAY
from score_ehr.sources.fhir.event_rules import FhirEvent, SkippedResources

PROBLEM_LIST = (
    "Every Condition is on the problem list, which holds a diagnosis once, and training counted "
    "one for each visit. The score may be too low: send the Conditions of category "
    "encounter-diagnosis too."
)
IN_UTC = (
    "Times are in UTC and no time zone is set, so evening events may count on the wrong day. Set "
    "`time_zone` to the hospital's, or to UTC if training's days were those."
)
# Hours from UTC that stand for the hospitals furthest from it.
_FAR_ZONES = (-8, 10)


def about_drugs(tally: SkippedResources) -> str | None:
    if not tally.doubtful_drugs:
        return None
    return (
        f"These drugs have other kinds of Medication resource than training is known to have "
        f"counted: {format_examples(sorted(tally.doubtful_drugs))}. One kind was counted for "
        f"each: orders, "
        "else dispensings, else administrations. Send only the kind that training had."
    )


def depends_on_zone(
    events: Iterable[FhirEvent], outcome: Callable[[list[tuple[int, FhirEvent]]], object]
) -> bool:
    """Whether the `outcome` of the events, each with its time, would differ far from UTC."""
    dated = [(event.fact.time, event) for event in events if event.fact.time is not None]
    if not any(event.fact.in_utc for _, event in dated):
        return False
    here = outcome(dated)
    return any(
        outcome([(time + event.fact.in_utc * hours * DAY // 24, event) for time, event in dated])
        != here
        for hours in _FAR_ZONES
    )
