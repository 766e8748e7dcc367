"""Decide whether a resource asserts that something happened."""

from score_ehr.sources.fhir.elements import Resource, bare_codes, codes, text

# Statuses, intents and uses that mean that the event is only planned, or is uncertain.
_PENDING_STATUSES = {
    *("draft", "intended", "planned", "preparation", "registered", "proposal", "option"),
    *("differential", "preauthorization", "predetermination"),
}
_RETRACTED_STATUSES = {
    *("entered-in-error", "refuted", "cancelled", "declined", "not-done", "not-taken"),
    *("not-performed", "not-asked"),
}
_NOT_ASSERTED_STATUSES = _PENDING_STATUSES | _RETRACTED_STATUSES
# Codes for "no", "absent" and "known absent". "Negative" is not among them, because it is the
# result of a test that was done.
_ABSENCE_CODES = {
    "SNOMED:373067005",
    "SNOMED:2667000",
    "SNOMED:410516002",
    "SNOMED:410594000",
    "LOINC:LA32-8",
}


def is_not_asserted(resource: Resource) -> bool:
    return (
        not _statuses(resource).isdisjoint(_NOT_ASSERTED_STATUSES)
        or resource.get("doNotPerform") is True
        or resource.get("valueBoolean") is False
        or (
            "valueCodeableConcept" in resource
            and not _ABSENCE_CODES.isdisjoint(codes(resource["valueCodeableConcept"]))
        )
    )


def is_retracted(resource: Resource) -> bool:
    return not _statuses(resource).isdisjoint(_RETRACTED_STATUSES)


def _statuses(resource: Resource) -> set[str | None]:
    statuses = {text(resource, name) for name in ("status", "intent", "use") if name in resource}
    for name in ("verificationStatus", "dataAbsentReason"):
        if name in resource:
            statuses |= bare_codes(resource[name])
    return statuses
