"""One patient's FHIR R4 Bundle as counts. A coding is named VOCABULARY:code, as in OMOP."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from score_ehr.cohort.dates import DAY, seconds
from score_ehr.cohort.errors import CohortError, quote
from score_ehr.cohort.features import Features
from score_ehr.cohort.records import Patient
from score_ehr.cohort.timeline import UTILIZATION, completed_years, derived_kind, window
from score_ehr.options import CohortOptions
from score_ehr.spelling import fold_column

# The OMOP vocabulary of each code system.
VOCABULARIES = {
    "http://snomed.info/sct": "SNOMED",
    "http://loinc.org": "LOINC",
    "http://www.nlm.nih.gov/research/umls/rxnorm": "RxNorm",
    "http://hl7.org/fhir/sid/icd-10-cm": "ICD10CM",
    "http://hl7.org/fhir/sid/icd-10": "ICD10",
    "http://hl7.org/fhir/sid/icd-9-cm": "ICD9CM",
    "http://www.cms.gov/Medicare/Coding/ICD10": "ICD10PCS",
    "http://www.ama-assn.org/go/cpt": "CPT4",
    "http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets": "HCPCS",
    "https://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets": "HCPCS",
    "http://hl7.org/fhir/sid/ndc": "NDC",
    "http://hl7.org/fhir/sid/cvx": "CVX",
    "http://www.whocc.no/atc": "ATC",
}
_EFFECTIVE = ("effectiveDateTime", "effectivePeriod.start")
# The resources that are read, and where each keeps its date, the best place first.
_DATES = {
    "Condition": ("onsetDateTime", "onsetPeriod.start", "recordedDate"),
    "MedicationRequest": ("authoredOn",),
    "MedicationStatement": (*_EFFECTIVE, "dateAsserted"),
    "MedicationAdministration": _EFFECTIVE,
    "MedicationDispense": ("whenHandedOver", "whenPrepared"),
    "Procedure": ("performedDateTime", "performedPeriod.start"),
    "Observation": (*_EFFECTIVE, "effectiveInstant", "issued"),
    "Encounter": ("period.start",),
}
# Statuses which say that the event did not happen, or has not yet.
_VOID = {
    *("entered-in-error", "refuted", "cancelled", "declined", "not-done", "not-taken"),
    *("draft", "intended", "planned", "preparation"),
}
Resource = dict[str, Any]


@dataclass(frozen=True)
class _Event:
    codes: list[str]  # translations of one another
    time: int | None
    is_visit: bool


def read_bundle(
    bundle: Any,
    features: Features,
    options: CohortOptions,
    index_date: date | None,
    covariates: Mapping[str, Any],
) -> Patient:
    entries = _Entries(bundle)
    events = list(entries.events())
    warnings = []
    if any(_at(link, "relation") == "next" for link in _list(bundle, "link")):
        warnings.append("The Bundle is one page of several, so the record is incomplete.")
    latest = max((event.time for event in events if event.time is not None), default=None)
    index = latest if index_date is None else seconds(index_date)
    if options.windowed:
        if index_date is None:
            warnings.append("No index date was given, so the window is around the latest event.")
        if undated := sum(event.time is None for event in events):
            warnings.append(f"{undated} resources have no date and are not counted.")
        start, end = (int(bound[0]) for bound in window(np.array([index or 0]), options))
        events = [e for e in events if e.time is not None and start <= e.time < end]
    if uncoded := sum(not event.codes and not event.is_visit for event in events):
        warnings.append(f"{uncoded} resources have no coding, or refer to an absent Medication.")
    counts = Counter(
        next(filter(features.is_known, e.codes), e.codes[0]) for e in events if e.codes
    )
    derived = _derived(entries.patient, events, index)
    values, given = dict(covariates), set(map(fold_column, covariates))
    for covariate in features.covariates:
        if fold_column(covariate.name) not in given and derived_kind(covariate.name) in derived:
            values[covariate.name] = derived[derived_kind(covariate.name)]
            if not covariate.derived and derived_kind(covariate.name) == UTILIZATION:
                warnings.append(covariate.derivation_warning)
    return Patient(counts, values, _text(entries.patient, "id"), warnings)


def _derived(patient: Resource, events: list[_Event], index: int | None) -> dict[str, Any]:
    born, sex, age = _time(patient, ("birthDate",)), _text(patient, "gender"), None
    if born is not None and index is not None:
        age = int(completed_years(np.array([born]), np.array([index]))[0])
    sex = sex if sex in ("female", "male") else None
    return {
        "age": age,
        "sex": sex,
        "female": None if sex is None else int(sex == "female"),
        UTILIZATION: len({event.time // DAY for event in events if event.time is not None}),
    }


class _Entries:
    """A Bundle's resources, each once, and the references between them."""

    def __init__(self, bundle: Any) -> None:
        if _at(bundle, "resourceType") != "Bundle":
            raise _error("The body must be a FHIR resource whose resourceType is Bundle.")
        self._resources: list[Resource] = []
        self._by_reference: dict[str, Resource] = {}
        for entry in _list(bundle, "entry"):
            resource = _at(entry, "resource")
            if kind := _text(resource, "resourceType"):
                local = _text(resource, "id")
                names = [n for n in (_text(entry, "fullUrl"), local and f"{kind}/{local}") if n]
                # Pages of a search can repeat a resource; a history lists the newest first.
                if not names or names[0] not in self._by_reference:
                    self._resources.append(resource)
                    self._by_reference |= dict.fromkeys(names, resource)
        patients = [r for r in self._resources if r["resourceType"] == "Patient"]
        if len(patients) != 1:
            raise _error(f"The Bundle must hold one Patient, and it holds {len(patients)}.")
        self.patient = patients[0]

    def events(self) -> Iterator[_Event]:
        for resource in self._resources:
            kind = resource["resourceType"]
            if kind in _DATES and not _is_void(resource):
                self._check_subject(resource)
                codes = [] if kind == "Encounter" else list(_codes(self._concept(resource)))
                yield _Event(codes, _time(resource, _DATES[kind]), kind == "Encounter")

    def _resolve(self, reference: str, within: Resource) -> Resource | None:
        if reference.startswith("#"):
            contained = _list(within, "contained")
            return next((r for r in contained if _at(r, "id") == reference[1:]), None)
        reference = reference.partition("/_history/")[0]
        relative = "/".join(reference.split("/")[-2:])
        return self._by_reference.get(reference) or self._by_reference.get(relative)

    def _check_subject(self, resource: Resource) -> None:
        reference = _text(resource, "subject.reference") or ""
        names_another = re.search(r"(^|/)Patient/|^urn:", reference) and (
            self._resolve(reference, resource) is not self.patient
            and reference != f"urn:uuid:{self.patient.get('id')}"
        )
        if names_another:
            raise _error(
                f"A {resource['resourceType']} is about {quote(reference)}, "
                "who is not the Bundle's Patient."
            )

    def _concept(self, resource: Resource) -> Any:
        if not resource["resourceType"].startswith("Medication"):
            return resource.get("code")
        if reference := _text(resource, "medicationReference.reference"):
            medication = self._resolve(reference, resource)
            return None if medication is None or _is_void(medication) else medication.get("code")
        return resource.get("medicationCodeableConcept")


def _is_void(resource: Resource) -> bool:
    verification = [_text(c, "code") for c in _list(resource, "verificationStatus.coding")]
    statuses = {_text(resource, "status"), _text(resource, "verificationStatus"), *verification}
    return bool(statuses & _VOID) or resource.get("doNotPerform") is True


def _codes(concept: Any) -> Iterator[str]:
    for coding in _list(concept, "coding"):
        system, code = _text(coding, "system"), _text(coding, "code")
        if code:
            yield f"{VOCABULARIES.get(system, system)}:{code}" if system else code


def _time(resource: Resource, paths: tuple[str, ...]) -> int | None:
    """The first of these dates that is there. A year or a month alone means its first day."""
    for path in paths:
        if text := _text(resource, path):
            match = re.fullmatch(r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:T.*)?)?)?", text)
            try:
                if match is None:
                    raise ValueError
                return seconds(date(*(int(part or 1) for part in match.groups())))
            except ValueError:
                where = f"{resource['resourceType']}.{path}"
                raise _error(f"{where} is {quote(text)}, which is no FHIR date.") from None
    return None


def _at(element: Any, path: str) -> Any:
    for name in path.split("."):
        element = element.get(name) if isinstance(element, dict) else None
    return element


def _text(element: Any, path: str) -> str | None:
    value = _at(element, path)
    return value if isinstance(value, str) and value else None


def _list(element: Any, path: str) -> list[Any]:
    value = _at(element, path)
    if value is not None and not isinstance(value, list):
        raise _error(f"The element {quote(path)} must be an array.")
    return value or []


def _error(message: str) -> CohortError:
    return CohortError(message, "bundle")
