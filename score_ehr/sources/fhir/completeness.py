"""Detect signs in a resource that the patient's record is incomplete or may be misread."""

from collections.abc import Iterator

from score_ehr.errors import format_examples
from score_ehr.sources.fhir.claims import CLAIM_RESOURCES
from score_ehr.sources.fhir.elements import Resource, at, items, text
from score_ehr.sources.fhir.resources import COUNTED_RESOURCES

SHARED_CONDITION = (
    "A Condition that several Encounters list counts once, so counts may be too "
    "low. Send a Condition for each visit."
)
_PAGING_RELATIONS = ("next", "previous", "prev")
_WITHHELD_DATA_ISSUES = {
    *("suppressed", "incomplete", "too-costly"),
    *("forbidden", "security", "timeout", "throttled"),
}


def completeness_warnings(kind: str, resource: Resource) -> Iterator[str]:
    if "meta" in resource and any(
        at(label, "code") == "REDACTED" for label in items(resource, "meta.security")
    ):
        yield "The server has redacted something, so the record may be incomplete."
    if kind == "Bundle":
        yield from _bundle_warnings(resource)
    elif kind == "OperationOutcome":
        yield from _outcome_warnings(resource)
    elif kind == "DiagnosticReport":
        for result in items(resource, "contained"):
            if at(result, "resourceType") == "Observation":
                yield from completeness_warnings("Observation", result)
    elif resource.get("modifierExtension") and (
        kind in COUNTED_RESOURCES or kind in CLAIM_RESOURCES
    ):
        yield f"A modifierExtension was ignored, although it may negate the {kind} that has it."


def _bundle_warnings(bundle: Resource) -> Iterator[str]:
    entries, total = items(bundle, "entry"), bundle.get("total")
    if any(at(link, "relation") in _PAGING_RELATIONS for link in items(bundle, "link")):
        yield "The Bundle is one page of several, so the record is incomplete."
    elif bundle.get("type") == "searchset" and type(total) is int and total > len(entries):
        yield "A Bundle holds fewer resources than its total, so the record is incomplete."
    for entry in entries:
        if (text(entry, "response.status") or "").startswith(("4", "5")):
            yield "A request in the Bundle failed, so the record may be incomplete."
        elif not any(at(entry, part) for part in ("resource", "request", "response")):
            yield "An entry holds no resource, so the record may be incomplete."


def _outcome_warnings(outcome: Resource) -> Iterator[str]:
    issues = ((text(issue, "severity"), text(issue, "code")) for issue in items(outcome, "issue"))
    serious_issues = {
        f"{severity}, {code}"
        for severity, code in issues
        if severity in ("error", "fatal") or code in _WITHHELD_DATA_ISSUES
    }
    if serious_issues:
        yield (
            f"The server sent an OperationOutcome ({format_examples(sorted(serious_issues))}), "
            "so the record may be incomplete."
        )
