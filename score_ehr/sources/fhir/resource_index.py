"""Collect resources in any order, remove duplicates, and resolve their references."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.sources.fhir.completeness import SHARED_CONDITION, completeness_warnings
from score_ehr.sources.fhir.elements import (
    Codes,
    Resource,
    at,
    codes,
    first_time,
    items,
    normalise_reference,
    text,
)
from score_ehr.sources.fhir.resources import (
    COUNTED_RESOURCES,
    Fact,
    identifier_reference,
    is_not_asserted,
    read_fact,
)

_MAX_GAPS = 10
_INHERITED_ELEMENTS = ("subject", "encounter", "issued", "meta")
REPEATED = "a repeat, or an older version"
NOT_ASSERTED = "not asserted, or did not happen"


@dataclass(slots=True)
class Person:
    id: str | None
    born: int | None
    sex: str | None
    identifiers: list[str]
    links: list[tuple[str, str | None]]  # another Patient, and how they are related
    facts: list[Fact] = field(default_factory=list)


@dataclass(slots=True)
class _Entry:
    content: Fact | Person | Codes | str  # a Medication's codes, or a reason to skip it
    version: tuple[str, str]


class ResourceIndex:
    def __init__(self, time_zone: str | None, names: dict[str, str] | None = None) -> None:
        self.skipped: Counter[str] = Counter()
        self.gaps: dict[str, None] = {}  # signs that the record is incomplete, or misread
        self._zone, self._names = ZoneInfo(time_zone) if time_zone else None, names
        self._entries: list[_Entry] = []
        self._by_name: dict[str, _Entry] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, resource: Any, full_url: str | None = None) -> None:
        kind = text(resource, "resourceType")
        if kind is None:
            return
        if len(self.gaps) < _MAX_GAPS:
            self.gaps |= dict.fromkeys(completeness_warnings(kind, resource))
        if kind == "DiagnosticReport":
            self._add_contained_results(resource)
        if kind == "Bundle":
            self._add_bundle(resource)
        elif kind in COUNTED_RESOURCES or kind in ("Patient", "Medication"):
            self._add_once(kind, resource, full_url)
        else:
            type_name = kind if kind.isalpha() and len(kind) < 40 else "Its type"
            self.skipped[f"{type_name} is not read"] += 1

    def _add_bundle(self, bundle: Resource) -> None:
        start = len(self._entries)
        for entry in items(bundle, "entry"):
            if text(entry, "request.method") == "DELETE" and (url := text(entry, "request.url")):
                self._delete(normalise_reference(url), newest=bundle.get("type") != "history")
            else:
                self.add(at(entry, "resource"), text(entry, "fullUrl"))
        added = [entry.content for entry in self._entries[start:]]
        people = [content for content in added if isinstance(content, Person)]
        if len(people) == 1 and people[0].id:
            for fact in (
                content
                for content in added
                if isinstance(content, Fact) and content.subject is None
            ):
                fact.subject = f"Patient/{people[0].id}"

    def _add_contained_results(self, report: Resource) -> None:
        """Add a report's contained Observations, which inherit missing elements from it.

        Their ids are only unique within the report, so new ids are made from the report's id.
        """
        shared = {key: report[key] for key in _INHERITED_ELEMENTS if key in report}
        for number, result in enumerate(items(report, "contained")):
            if at(result, "resourceType") == "Observation":
                result_id = (resource_id := text(report, "id")) and f"{resource_id}#{number}"
                report_status = {"status": report.get("status")} if is_not_asserted(report) else {}
                self.add(shared | result | report_status | {"id": result_id})

    def _delete(self, name: str, newest: bool) -> None:
        """Mark a resource as deleted.

        A history Bundle lists the newest version first, so there a deletion applies only if it is
        first.
        """
        if name not in self._by_name:
            self._by_name[name] = _Entry("deleted", ("~", ""))
        elif newest:
            self._by_name[name].content, self._by_name[name].version = "deleted", ("~", "")

    def _add_once(self, kind: str, resource: Resource, full_url: str | None) -> None:
        resource_id = text(resource, "id")
        names = [
            name
            for name in (
                resource_id and f"{kind}/{resource_id}",
                full_url and normalise_reference(full_url),
            )
            if name
        ]
        version = (
            (text(resource, "meta.versionId") or "").zfill(12),
            text(resource, "meta.lastUpdated") or "",
        )
        entry = next(filter(None, map(self._by_name.get, names)), None)
        if entry is None:
            entry = _Entry(self._content(kind, resource), version)
            self._entries.append(entry)
        else:
            self.skipped[REPEATED] += 1
            if version > entry.version:
                entry.content, entry.version = self._content(kind, resource), version
        self._by_name |= dict.fromkeys(names, entry)

    def _content(self, kind: str, resource: Resource) -> Fact | Person | Codes | str:
        if kind == "Patient":
            return _read_person(resource)
        if is_not_asserted(resource):
            return NOT_ASSERTED
        if kind == "Medication":
            return codes(resource.get("code"), self._names)
        fact = read_fact(resource, self._zone, self._names)
        fact.subject = fact.subject and sys.intern(fact.subject)
        return fact

    def people(self) -> tuple[list[Person], list[Fact]]:
        """Return the people with their facts, and the facts whose patient is absent.

        Linked Patient records are merged into one person.
        """
        persons = [e.content for e in self._entries if isinstance(e.content, Person)]
        owners = self._people_by_reference(persons)
        without_patient: list[Fact] = []
        for fact in self._facts():
            owner = owners.get(fact.subject or "")
            (without_patient if owner is None else owner.facts).append(fact)
        survivors = {id(owner) for owner in owners.values()}
        return [
            person for person in persons if id(person) in survivors or not person.id
        ], without_patient

    def _link_listed_diagnoses(self) -> None:
        """Link Conditions to the Encounter that lists them, if they do not name one."""
        visits: dict[int, set[int]] = defaultdict(set)
        for name, entry in self._by_name.items():
            for listed in entry.content.diagnoses if isinstance(entry.content, Fact) else ():
                if isinstance(fact := self._resolve(listed), Fact) and not fact.is_problem:
                    fact.encounter = fact.encounter or name
                    visits[id(fact)].add(id(entry))
        if any(len(encounters) > 1 for encounters in visits.values()):
            self.gaps[SHARED_CONDITION] = None

    def _facts(self) -> Iterator[Fact]:
        self._link_listed_diagnoses()
        for entry in self._entries:
            if isinstance(fact := entry.content, str):
                self.skipped[fact] += 1
            elif isinstance(fact, Fact):
                visit, medication = self._resolve(fact.encounter), self._resolve(fact.medication)
                if isinstance(medication, tuple):
                    fact.codes = medication
                if isinstance(visit, Fact):
                    fact.subject = fact.subject or visit.subject
                    # As in OMOP, an encounter diagnosis takes the visit's date, not the date of
                    # onset.
                    is_encounter_diagnosis = fact.kind == "diagnoses" and not fact.is_problem
                    if visit.time is not None and (fact.time is None or is_encounter_diagnosis):
                        fact.time, fact.in_utc = visit.time, visit.in_utc
                yield fact

    def _resolve(self, name: str | None) -> object:
        entry = self._by_name.get(name or "")
        return entry and entry.content

    def _people_by_reference(self, persons: list[Person]) -> dict[str, Person]:
        """Map every reference to a Patient to that person, following merged records."""
        owners = {n: e.content for n, e in self._by_name.items() if isinstance(e.content, Person)}
        by_reference: dict[str, list[Person]] = defaultdict(list)
        for person in persons:
            for name in {*person.identifiers, f"urn:uuid:{person.id}"}:
                by_reference[name].append(person)
        owners = {
            name: claimants[0] for name, claimants in by_reference.items() if len(claimants) == 1
        } | owners
        successors: dict[int, Person] = {}
        for person in persons:
            for name, relation in person.links:
                other = owners.setdefault(name, person)
                if other is not person and relation in ("replaces", "replaced-by", "refer"):
                    old, new = (other, person) if relation == "replaces" else (person, other)
                    if _surviving_record(new, successors) is not old:
                        successors.setdefault(id(old), new)
        return {name: _surviving_record(person, successors) for name, person in owners.items()}


def _surviving_record(person: Person, successors: dict[int, Person]) -> Person:
    while id(person) in successors:
        person = successors[id(person)]
    return person


def _read_person(patient: Resource) -> Person:
    sex = text(patient, "gender")
    links = ((text(link, "other.reference"), text(link, "type")) for link in items(patient, "link"))
    return Person(
        text(patient, "id"),
        first_time(patient, ("birthDate",), None)[0],
        sex if sex in ("female", "male") else None,
        list(filter(None, map(identifier_reference, items(patient, "identifier")))),
        [(normalise_reference(other), relation) for other, relation in links if other],
    )
