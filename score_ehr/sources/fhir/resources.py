"""Read what happened, to whom and when from one resource."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from score_ehr.counting_rules import DrugRecord, EventKind
from score_ehr.errors import CohortError
from score_ehr.sources.fhir.claims import CLAIM_RESOURCES, read_claim
from score_ehr.sources.fhir.elements import (
    Codes,
    Resource,
    at,
    bare_codes,
    codes,
    each,
    first_time,
    items,
    text,
)
from score_ehr.sources.fhir.medications import DRUG_RESOURCES, read_drug, referenced_drug
from score_ehr.sources.fhir.parsed_resources import Content, Fact, FactRole, ReportDetails, Skipped
from score_ehr.sources.fhir.patients import read_person
from score_ehr.sources.fhir.references import contained_resources, normalise_reference, read_subject
from score_ehr.sources.fhir.statuses import is_not_asserted, is_retracted
from score_ehr.sources.fhir.values import read_result

NOT_ASSERTED = "not asserted, or did not happen"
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
READ_RESOURCES = {
    *COUNTED_RESOURCES,
    *CLAIM_RESOURCES,
    *DRUG_RESOURCES,
    "Patient",
    "DiagnosticReport",
}
_INHERITED_ELEMENTS = ("subject", "encounter", "issued")
_PROBLEM_CATEGORIES = {"problem-list-item", "health-concern"}
_INACTIVE_STATUSES = {"inactive", "remission", "resolved"}


@dataclass(frozen=True)
class ResourceReader:
    zone: ZoneInfo | None
    names: dict[str, str] | None  # collects the display text of each code
    # If claims and reasons do not count, they are read only for a warning, and cannot be at fault.
    counts_parts: bool
    reads_values: bool

    def read(self, resource: Resource) -> Content:
        """Read a resource whose type is one of `READ_RESOURCES`."""
        name = resource["resourceType"]
        if name == "Patient":
            return read_person(resource)
        contained = contained_resources(resource) if "contained" in resource else {}
        if name == "DiagnosticReport":
            return self._report(resource, contained)
        if is_not_asserted(resource):
            return _not_asserted(resource, contained)
        if name in DRUG_RESOURCES:
            return read_drug(resource, contained, self.names)
        if name not in CLAIM_RESOURCES:
            return self._fact(resource, contained)
        try:
            return read_claim(resource, contained, self.zone, self.names)
        except CohortError:
            if self.counts_parts:
                raise
            return Skipped(f"{name} is not read")

    def _report(self, report: Resource, contained: Mapping[str, Resource]) -> ReportDetails:
        """Read a report's contained Observations, which inherit missing elements from it."""
        shared = {key: report[key] for key in _INHERITED_ELEMENTS if key in report}
        is_void = is_not_asserted(report)
        results = tuple(
            Skipped(NOT_ASSERTED)
            if is_void or is_not_asserted(result)
            else self._fact(shared | result, contained)
            for result in items(report, "contained")
            if at(result, "resourceType") == "Observation"
        )
        return ReportDetails(read_subject(report, contained), results)

    def _fact(self, resource: Resource, contained: Mapping[str, Resource]) -> Fact:
        name, names = resource["resourceType"], self.names
        kind, dates = COUNTED_RESOURCES[name]
        time = first_time(resource, dates, self.zone)
        fact = Fact(kind, read_subject(resource, contained), *time, _encounter(resource))
        if name in _DRUG_RECORDS:
            fact.drug_record = _DRUG_RECORDS[name]
            if reference := text(resource, "medicationReference.reference"):
                fact.medication = referenced_drug(reference, dict(contained), names)
            else:
                fact.codes = codes(resource.get("medicationCodeableConcept"), names)
        elif name == "Encounter":
            listed = (text(found, "condition.reference") for found in items(resource, "diagnosis"))
            fact.related = tuple(map(normalise_reference, filter(None, listed)))
        else:
            fact.codes = codes(
                resource.get("vaccineCode" if name == "Immunization" else "code"), names
            )
        if name == "Observation":
            self._set_components_and_results(fact, resource)
        elif name == "Condition":
            _set_condition_status(fact, resource)
        elif name == "Encounter" or ("reasonCode" in resource and name != "Immunization"):
            try:
                self._set_reasons(fact, resource, contained)
            except CohortError:
                if self.counts_parts:
                    raise
        return fact

    def _set_components_and_results(self, fact: Fact, observation: Resource) -> None:
        components = [
            (found, part)
            for part in items(observation, "component")
            if isinstance(part, dict) and not is_not_asserted(part)
            if (found := codes(part.get("code"), self.names))
        ]
        fact.components = tuple(found for found, _ in components)
        if self.reads_values:
            results = (read_result(observation), *(read_result(part) for _, part in components))
            fact.results = results if any(results) else ()

    def _set_reasons(
        self, fact: Fact, resource: Resource, contained: Mapping[str, Resource]
    ) -> None:
        role = FactRole.REASON if fact.kind == "visits" else FactRole.INDICATION
        fact.parts = tuple(
            Fact("diagnoses", None, None, False, None, found, role=role)
            for found in self._reasons(fact, resource, contained)
            if found
        )
        if fact.kind == "visits":
            fact.visit_types = tuple(
                code for kind in each(resource, "type") for code in codes(kind)
            )

    def _reasons(
        self, fact: Fact, resource: Resource, contained: Mapping[str, Resource]
    ) -> Iterator[Codes]:
        for reason in each(resource, "reasonCode"):
            yield codes(reason, self.names)
        if contained:
            referenced = (text(reason, "reference") for reason in each(resource, "reasonReference"))
            for reference in dict.fromkeys((*fact.related, *referenced)):
                inner = contained.get(reference or "", {})
                if inner.get("resourceType") == "Condition" and not is_not_asserted(inner):
                    yield codes(inner.get("code"), self.names)


def _not_asserted(resource: Resource, contained: Mapping[str, Resource]) -> Skipped:
    return Skipped(
        NOT_ASSERTED,
        is_retracted(resource),
        read_subject(resource, contained),
        _encounter(resource),
        codes(resource.get("code")) if resource["resourceType"] == "Condition" else (),
    )


def _encounter(resource: Resource) -> str | None:
    encounter = text(resource, "encounter.reference") or text(resource, "context.reference")
    return encounter and normalise_reference(encounter)


def _set_condition_status(fact: Fact, condition: Resource) -> None:
    categories = {
        code for category in items(condition, "category") for code in bare_codes(category)
    }
    fact.is_problem = (
        bool(categories & _PROBLEM_CATEGORIES) and "encounter-diagnosis" not in categories
    )
    fact.is_active = bare_codes(condition.get("clinicalStatus")).isdisjoint(
        _INACTIVE_STATUSES
    ) and not any(key.startswith("abatement") for key in condition)
