"""What one resource says: that something happened, to whom and when; or why it does not count."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

from score_ehr.counting_rules import DrugRecord, EventKind
from score_ehr.sources.fhir.elements import (
    Codes,
    Resource,
    at,
    codes,
    items,
    moment,
    target,
    text,
    words,
)

_EFFECTIVE = ("effectiveDateTime", "effectivePeriod.start")
# The resources that are read, and where each keeps its date, the best place first.
READ: dict[str, tuple[EventKind, tuple[str, ...]]] = {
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
# Statuses and intents which say that it did not happen, has not yet, or may not be so.
_VOID = {
    *("entered-in-error", "refuted", "cancelled", "declined", "not-done", "not-taken"),
    *("draft", "intended", "planned", "preparation", "registered", "proposal", "option"),
    *("differential", "not-performed", "not-asked"),
}
# No, absent and known absent. "Negative" is the result of a test that was done.
_DENIALS = {
    "SNOMED:373067005",
    "SNOMED:2667000",
    "SNOMED:410516002",
    "SNOMED:410594000",
    "LOINC:LA32-8",
}
_PROBLEMS = {"problem-list-item", "health-concern"}
_OVER = {"inactive", "remission", "resolved"}


@dataclass(slots=True)
class Fact:
    """References are left to follow, since their targets may come in a later file."""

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
    is_problem: bool = False  # on the problem list, and no diagnosis of a visit
    is_active: bool = False


def is_void(resource: Resource) -> bool:
    said = {text(resource, "status"), text(resource, "intent")}
    said |= words(resource.get("verificationStatus")) | words(resource.get("dataAbsentReason"))
    return (
        not said.isdisjoint(_VOID)
        or resource.get("doNotPerform") is True
        or resource.get("valueBoolean") is False
        or not _DENIALS.isdisjoint(codes(resource.get("valueCodeableConcept")))
    )


def fact_of(resource: Resource, zone: ZoneInfo | None, names: dict[str, str] | None) -> Fact:
    name = resource["resourceType"]
    kind, dates = READ[name]
    encounter = text(resource, "encounter.reference") or text(resource, "context.reference")
    fact = Fact(
        kind, _subject(resource), *moment(resource, dates, zone), encounter and target(encounter)
    )
    if name in _DRUG_RECORDS:
        fact.drug_record = _DRUG_RECORDS[name]
        _take_medication(fact, resource, names)
    elif kind == "visits":
        listed = (text(each, "condition.reference") for each in items(resource, "diagnosis"))
        fact.diagnoses = tuple(map(target, filter(None, listed)))
    else:
        fact.codes = codes(resource.get("vaccineCode" if name == "Immunization" else "code"), names)
    if name == "Observation":
        parts = (
            part
            for part in items(resource, "component")
            if isinstance(part, dict) and not is_void(part)
        )
        fact.components = tuple(filter(None, (codes(part.get("code"), names) for part in parts)))
    if name == "Condition":
        categories = {word for category in items(resource, "category") for word in words(category)}
        fact.is_problem = bool(categories & _PROBLEMS) and "encounter-diagnosis" not in categories
        fact.is_active = words(resource.get("clinicalStatus")).isdisjoint(_OVER) and not any(
            key.startswith("abatement") for key in resource
        )
    return fact


def _subject(resource: Resource) -> str | None:
    subject = resource.get("subject") or resource.get("patient")
    if reference := text(subject, "reference"):
        return target(reference)
    return by_identifier(at(subject, "identifier"))


def by_identifier(identifier: object) -> str | None:
    """As a conditional reference would put it."""
    value = text(identifier, "value")
    return value and f"Patient?identifier={text(identifier, 'system') or ''}|{value}"


def _take_medication(fact: Fact, resource: Resource, names: dict[str, str] | None) -> None:
    reference = text(resource, "medicationReference.reference")
    if reference is None:
        fact.codes = codes(resource.get("medicationCodeableConcept"), names)
    elif not reference.startswith("#"):
        fact.medication = target(reference)
    else:
        for contained in items(resource, "contained"):
            if at(contained, "id") == reference[1:] and not is_void(contained):
                fact.codes = codes(contained.get("code"), names)
