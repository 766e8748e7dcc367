"""Warning messages for FHIR resources that cannot be counted as the training events were."""

from collections.abc import Callable, Iterable, Iterator

from score_ehr.errors import format_examples
from score_ehr.io.dates import DAY
from score_ehr.sources.fhir.event_rules import FhirEvent, SkippedResources

PROBLEM_LIST_WARNING = (
    "Every Condition is on the problem list, which records a diagnosis only once, "
    "but training counted it at every visit. The score may be too low: send the Conditions of "
    "category encounter-diagnosis too."
)
MISSING_CLAIMS_WARNING = (
    "Training counted claims, and this export has none, so the scores may be too low."
)
UTC_WARNING = (
    "Times are in UTC and no time zone is set, so evening events may count on the wrong "
    "day. Set `time_zone` to the hospital's time zone, or to UTC if the training dates were in UTC."
)
# UTC offsets, in hours, that represent hospitals far to the west and to the east.
_DISTANT_UTC_OFFSETS = (-8, 10)


def drug_records_warning(not_counted: SkippedResources) -> str | None:
    if not not_counted.ambiguous_drugs:
        return None
    return (
        "For these drugs, the kinds of Medication resource may differ from those that "
        f"training counted: {format_examples(sorted(not_counted.ambiguous_drugs))}. For each "
        "drug, only the first available of orders, dispensings and administrations was "
        "counted. Send only the kind that training had."
    )


def uncounted_warnings(not_counted: SkippedResources) -> Iterator[str]:
    if not_counted.lost_to_older_rules:
        yield (
            f"{not_counted.lost_to_older_rules:,} codes in claims, reasons for Encounters or "
            "ingredients of Medications were not counted, because the model was trained by a "
            "release that did not read them. Train it again to count them."
        )
    if not_counted.lost_in_claims:
        yield (
            f"{not_counted.lost_in_claims:,} codes occur only in claims, and were not counted, "
            "because the training export had no claims. To count them, train with claims."
        )
    if not_counted.lost_indications:
        yield (
            f"{not_counted.lost_indications:,} diagnoses occur only as the `reasonCode` of a "
            "drug or a procedure, and were not counted. To count them, send them as Conditions."
        )


def depends_on_zone(
    events: Iterable[FhirEvent], outcome: Callable[[list[tuple[int, FhirEvent]]], object]
) -> bool:
    """Whether `outcome` of the (time, event) pairs would change in a time zone far from UTC."""
    dated = [(event.fact.time, event) for event in events if event.fact.time is not None]
    if not any(event.fact.in_utc for _, event in dated):
        return False
    outcome_in_utc = outcome(dated)
    for hours in _DISTANT_UTC_OFFSETS:
        offset = hours * DAY // 24
        shifted = [(time + offset if event.fact.in_utc else time, event) for time, event in dated]
        if outcome(shifted) != outcome_in_utc:
            return True
    return False
