"""Resources in any order, each taken once, with the references between them followed."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.sources.fhir.completeness import SHARED_CONDITION, gaps_shown_by
from score_ehr.sources.fhir.elements import Codes, Resource, at, codes, items, moment, target, text
from score_ehr.sources.fhir.resources import READ, Fact, by_identifier, fact_of, is_void

_MOST_GAPS = 10
_SHARED_WITH_RESULTS = ("subject", "encounter", "issued", "meta")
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
    content: Fact | Person | Codes | str  # a Medication's codes, or why the resource is not read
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
        if len(self.gaps) < _MOST_GAPS:
            self.gaps |= dict.fromkeys(gaps_shown_by(kind, resource))
        if kind == "DiagnosticReport":
            self._add_contained_results(resource)
        if kind == "Bundle":
            self._add_bundle(resource)
        elif kind in READ or kind in ("Patient", "Medication"):
            self._add_once(kind, resource, full_url)
        else:
            self.skipped[
                f"{kind if kind.isalpha() and len(kind) < 40 else 'Its type'} is not read"
            ] += 1

    def _add_bundle(self, bundle: Resource) -> None:
        start = len(self._entries)
        for entry in items(bundle, "entry"):
            if text(entry, "request.method") == "DELETE" and (url := text(entry, "request.url")):
                self._delete(target(url), newest=bundle.get("type") != "history")
            else:
                self.add(at(entry, "resource"), text(entry, "fullUrl"))
        added = [entry.content for entry in self._entries[start:]]
        people = [each for each in added if isinstance(each, Person)]
        if len(people) == 1 and people[0].id:
            for fact in (each for each in added if isinstance(each, Fact) and each.subject is None):
                fact.subject = f"Patient/{people[0].id}"

    def _add_contained_results(self, report: Resource) -> None:
        """They take from their report what they do not say themselves. Their ids are local."""
        shared = {key: report[key] for key in _SHARED_WITH_RESULTS if key in report}
        for number, result in enumerate(items(report, "contained")):
            if at(result, "resourceType") == "Observation":
                own = (local := text(report, "id")) and f"{local}#{number}"
                voided = {"status": report.get("status")} if is_void(report) else {}
                self.add(shared | result | voided | {"id": own})

    def _delete(self, name: str, newest: bool) -> None:
        """A history lists the newest first, so there a deletion holds only if it is first."""
        if name not in self._by_name:
            self._by_name[name] = _Entry("deleted", ("~", ""))
        elif newest:
            self._by_name[name].content, self._by_name[name].version = "deleted", ("~", "")

    def _add_once(self, kind: str, resource: Resource, full_url: str | None) -> None:
        local = text(resource, "id")
        names = [
            name for name in (local and f"{kind}/{local}", full_url and target(full_url)) if name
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
            return _person(resource)
        if is_void(resource):
            return NOT_ASSERTED
        if kind == "Medication":
            return codes(resource.get("code"), self._names)
        fact = fact_of(resource, self._zone, self._names)
        fact.subject = fact.subject and sys.intern(fact.subject)
        return fact

    def people(self) -> tuple[list[Person], list[Fact]]:
        """Each person with their facts, merged records as one; and the facts of no one here."""
        persons = [e.content for e in self._entries if isinstance(e.content, Person)]
        owners = self._owners(persons)
        strays: list[Fact] = []
        for fact in self._facts():
            owner = owners.get(fact.subject or "")
            (strays if owner is None else owner.facts).append(fact)
        survivors = {id(owner) for owner in owners.values()}
        return [person for person in persons if id(person) in survivors or not person.id], strays

    def _link_listed_diagnoses(self) -> None:
        """An Encounter may point at its Conditions, in place of their pointing at it."""
        visits: dict[int, set[int]] = defaultdict(set)
        for name, entry in self._by_name.items():
            for listed in entry.content.diagnoses if isinstance(entry.content, Fact) else ():
                if isinstance(fact := self._follow(listed), Fact) and not fact.is_problem:
                    fact.encounter = fact.encounter or name
                    visits[id(fact)].add(id(entry))
        if any(len(each) > 1 for each in visits.values()):
            self.gaps[SHARED_CONDITION] = None

    def _facts(self) -> Iterator[Fact]:
        self._link_listed_diagnoses()
        for entry in self._entries:
            if isinstance(fact := entry.content, str):
                self.skipped[fact] += 1
            elif isinstance(fact, Fact):
                visit, medication = self._follow(fact.encounter), self._follow(fact.medication)
                if isinstance(medication, tuple):
                    fact.codes = medication
                if isinstance(visit, Fact):
                    fact.subject = fact.subject or visit.subject
                    # OMOP has a row for each visit's diagnosis, however long ago it began.
                    is_of_visit = fact.kind == "diagnoses" and not fact.is_problem
                    if visit.time is not None and (fact.time is None or is_of_visit):
                        fact.time, fact.in_utc = visit.time, visit.in_utc
                yield fact

    def _follow(self, name: str | None) -> object:
        entry = self._by_name.get(name or "")
        return entry and entry.content

    def _owners(self, persons: list[Person]) -> dict[str, Person]:
        """By every name that a reference may give them."""
        owners = {n: e.content for n, e in self._by_name.items() if isinstance(e.content, Person)}
        claimed: dict[str, list[Person]] = defaultdict(list)
        for person in persons:
            for name in {*person.identifiers, f"urn:uuid:{person.id}"}:
                claimed[name].append(person)
        owners = {name: found[0] for name, found in claimed.items() if len(found) == 1} | owners
        successors: dict[int, Person] = {}
        for person in persons:
            for name, relation in person.links:
                other = owners.setdefault(name, person)
                if other is not person and relation in ("replaces", "replaced-by", "refer"):
                    old, new = (other, person) if relation == "replaces" else (person, other)
                    if _last(new, successors) is not old:
                        successors.setdefault(id(old), new)
        return {name: _last(person, successors) for name, person in owners.items()}


def _last(person: Person, successors: dict[int, Person]) -> Person:
    while id(person) in successors:
        person = successors[id(person)]
    return person


def _person(patient: Resource) -> Person:
    sex = text(patient, "gender")
    links = ((text(link, "other.reference"), text(link, "type")) for link in items(patient, "link"))
    return Person(
        text(patient, "id"),
        moment(patient, ("birthDate",), None)[0],
        sex if sex in ("female", "male") else None,
        list(filter(None, map(by_identifier, items(patient, "identifier")))),
        [(target(other), relation) for other, relation in links if other],
    )
