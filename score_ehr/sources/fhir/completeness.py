"""What a resource says of the record that it came in: that a part is missing, or means more."""

from collections.abc import Iterator

from score_ehr.errors import format_examples
from score_ehr.sources.fhir.elements import Resource, at, items, text
from score_ehr.sources.fhir.resources import READ

SHARED_CONDITION = (
    "A Condition that several Encounters list counts once, so counts may be too low. Send a "
    "Condition for each visit."
)
_OTHER_PAGES = ("next", "previous", "prev")
_WITHHELD = {
    *("suppressed", "incomplete", "too-costly"),
    *("forbidden", "security", "timeout", "throttled"),
}


def gaps_shown_by(kind: str, resource: Resource) -> Iterator[str]:
    if any(at(label, "code") == "REDACTED" for label in items(resource, "meta.security")):
        yield "The server has redacted something, so the record may be incomplete."
    if kind == "Bundle":
        yield from _in_bundle(resource)
    elif kind == "OperationOutcome":
        yield from _in_outcome(resource)
    elif kind in READ and resource.get("modifierExtension"):
        yield f"A modifierExtension may negate some {kind}, which is read without it."


def _in_bundle(bundle: Resource) -> Iterator[str]:
    entries, total = items(bundle, "entry"), bundle.get("total")
    if any(at(link, "relation") in _OTHER_PAGES for link in items(bundle, "link")):
        yield "The Bundle is one page of several, so the record is incomplete."
    elif bundle.get("type") == "searchset" and type(total) is int and total > len(entries):
        yield "A Bundle holds fewer resources than its total, so the record is incomplete."
    for entry in entries:
        if (text(entry, "response.status") or "").startswith(("4", "5")):
            yield "A request in the Bundle failed, so the record may be incomplete."
        elif not any(at(entry, part) for part in ("resource", "request", "response")):
            yield "An entry holds no resource, so the record may be incomplete."


def _in_outcome(outcome: Resource) -> Iterator[str]:
    issues = ((text(issue, "severity"), text(issue, "code")) for issue in items(outcome, "issue"))
    grave = {
        f"{severity}, {code}"
        for severity, code in issues
        if severity in ("error", "fatal") or code in _WITHHELD
    }
    if grave:
        yield (
            f"The server sent an OperationOutcome ({format_examples(sorted(grave))}), so the "
            f"record may be "
            "incomplete."
        )
