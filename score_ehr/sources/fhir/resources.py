"""Read what happened, to whom and when from one resource, and decide whether it counts."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

from score_ehr.counting_rules import DrugRecord, EventKind
from score_ehr.sources.fhir.elements import (
    Codes,
    Resource,
    at,
    bare_codes,
    codes,
    first_time,
    items,
    normalise_reference,
    text,
)

_EFFECTIVE = ("effectiveDateTime", "effectivePeriod.start")
# The resource types that are counted, each with its kind and its date elements in order of
# preference.
COUNTED_RESOURCES: dict[str, tuple[EventKind, tuple[str, ...]]] = {
    "Condition": ("diagnoses", ("recordedDate", "onsetDateTime", "onsetPeriod.start")),
    "MedicationRequest": ("drugs", ("authoredOn",)),
    "MedicationStatement": ("drugs", (*_EFFECTIVE, "dateAsserted")),
    "MedicationAdministration": ("drugs", _EFFECTIVE),
    "MedicationDispense": ("drugs", ("whenHandedOver", "whenPrepared")),
    "Immunization": ("drugs", ("occurrenceDateTime", "recorded")),
    "Procedure": ("procedures", ("performedDateTime", "performedPeriod.start")),
    "Observation": ("observations", (*_EFFECTIVE, "effectiveInstant", "issued")),
    "Encounter": ("visits", ("period.start",)),
}
_DRUG_RECORDS: dict[str, DrugRecord] = {
    "MedicationRequest": "orders",
    "MedicationDispense": "dispensings",
    "MedicationAdministration": "administrations",
    "MedicationStatement": "statements",
}
# Statuses and intents that mean the event did not happen, is only planned, or is uncertain.
_NOT_ASSERTED_STATUSES = {
    *("entered-in-error", "refuted", "cancelled", "declined", "not-done", "not-taken"),
    *("draft", "intended", "planned", "preparation", "registered", "proposal", "option"),
    *("differential", "not-performed", "not-asked"),
}
# Codes for "no", "absent" and "known absent". "Negative" is not among them, because it is the
# result of a test that was done.
_ABSENCE_CODES = {
    "SNOMED:373067005",
    "SNOMED:2667000",
    "SNOMED:410516002",
    "SNOMED:410594000",
    "LOINC:LA32-8",
}
_PROBLEM_CATEGORIES = {"problem-list-item", "health-concern"}
_INACTIVE_STATUSES = {"inactive", "remission", "resolved"}


@dataclass(slots=True)
class Fact:
    """The content of one resource.

    Its references are resolved later, because the resources that they refer to may be in a later
    file.
    """

    kind: EventKind
    subject: str | None
    time: int | None
    in_utc: bool
    encounter: str | None
    codes: Codes = ()
    components: tuple[Codes, ...] = ()
    medication: str | None = None
    diagnoses: tuple[str, ...] = ()  # the Conditions that an Encounter lists
    drug_record: DrugRecord | None = None
    is_problem: bool = False  # on the problem list, and not an encounter diagnosis
    is_active: bool = False


def is_not_asserted(resource: Resource) -> bool:
    statuses = {text(resource, "status"), text(resource, "intent")}
    statuses |= bare_codes(resource.get("verificationStatus")) | bare_codes(
        resource.get("dataAbsentReason")
    )
    return (
        not statuses.isdisjoint(_NOT_ASSERTED_STATUSES)
        or resource.get("doNotPerform") is True
        or resource.get("valueBoolean") is False
        or not _ABSENCE_CODES.isdisjoint(codes(resource.get("valueCodeableConcept")))
    )


def read_fact(resource: Resource, zone: ZoneInfo | None, names: dict[str, str] | None) -> Fact:
    name = resource["resourceType"]
    kind, dates = COUNTED_RESOURCES[name]
    encounter = text(resource, "encounter.reference") or text(resource, "context.reference")
    fact = Fact(
        kind,
        _subject(resource),
        *first_time(resource, dates, zone),
        encounter and normalise_reference(encounter),
    )
    if name in _DRUG_RECORDS:
        fact.drug_record = _DRUG_RECORDS[name]
        _set_medication(fact, resource, names)
    elif kind == "visits":
        listed = (
            text(diagnosis, "condition.reference") for diagnosis in items(resource, "diagnosis")
        )
        fact.diagnoses = tuple(map(normalise_reference, filter(None, listed)))
    else:
        fact.codes = codes(resource.get("vaccineCode" if name == "Immunization" else "code"), names)
    if name == "Observation":
        parts = (
            part
            for part in items(resource, "component")
            if isinstance(part, dict) and not is_not_asserted(part)
        )
        fact.components = tuple(filter(None, (codes(part.get("code"), names) for part in parts)))
    if name == "Condition":
        categories = {
            code for category in items(resource, "category") for code in bare_codes(category)
        }
        fact.is_problem = (
            bool(categories & _PROBLEM_CATEGORIES) and "encounter-diagnosis" not in categories
        )
        fact.is_active = bare_codes(resource.get("clinicalStatus")).isdisjoint(
            _INACTIVE_STATUSES
        ) and not any(key.startswith("abatement") for key in resource)
    return fact


def _subject(resource: Resource) -> str | None:
    subject = resource.get("subject") or resource.get("patient")
    if reference := text(subject, "reference"):
        return normalise_reference(reference)
    return identifier_reference(at(subject, "identifier"))


def identifier_reference(identifier: object) -> str | None:
    """Write an identifier as a conditional reference to a Patient."""
    value = text(identifier, "value")
    return value and f"Patient?identifier={text(identifier, 'system') or ''}|{value}"


def _set_medication(fact: Fact, resource: Resource, names: dict[str, str] | None) -> None:
    reference = text(resource, "medicationReference.reference")
    if reference is None:
        fact.codes = codes(resource.get("medicationCodeableConcept"), names)
    elif not reference.startswith("#"):
        fact.medication = normalise_reference(reference)
    else:
        for contained in items(resource, "contained"):
            if at(contained, "id") == reference[1:] and not is_not_asserted(contained):
                fact.codes = codes(contained.get("code"), names)
