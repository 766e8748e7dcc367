"""Collect resources in any order, remove duplicates, and give each fact to its patient."""

from collections import Counter
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.sources.fhir.claim_and_reason_events import counts_parts
from score_ehr.sources.fhir.completeness import completeness_warnings
from score_ehr.sources.fhir.elements import Resource, at, items, text
from score_ehr.sources.fhir.event_rules import CLAIM_NOT_COUNTED
from score_ehr.sources.fhir.linking import linked_facts
from score_ehr.sources.fhir.parsed_resources import (
    DELETED,
    Content,
    Fact,
    FactRole,
    Person,
    ReportDetails,
    Skipped,
)
from score_ehr.sources.fhir.patients import Patients
from score_ehr.sources.fhir.records import BundleScope, Directory, Record
from score_ehr.sources.fhir.references import normalise_reference, referenced_type, split_server
from score_ehr.sources.fhir.resources import READ_RESOURCES, ResourceReader
from score_ehr.sources.fhir.versions import keep_newest, namesakes, split_into_resources

_MAX_GAPS = 10
_MAX_SKIP_REASONS = 200  # R4 has fewer resource types than this
_REPEATED = "a repeat, or an older version"
_CONDITIONAL_DELETE = "A DELETE request names no id, so what it deletes may have been counted."


class ResourceIndex:
    def __init__(
        self,
        time_zone: str | None,
        counting_version: int,
        reads_values: bool,
        names: dict[str, str] | None = None,
    ) -> None:
        self.skipped: Counter[str] = Counter()
        self.gaps: dict[str, None] = {}  # signs that the record is incomplete, or misread
        zone = ZoneInfo(time_zone) if time_zone else None
        self._reader = ResourceReader(zone, names, counts_parts(counting_version), reads_values)
        self._patients: list[Record] = []
        self._others: list[Record] = []

    def __len__(self) -> int:
        return len(self._patients) + len(self._others)

    def add(self, resource: Any, entry: Any = None, bundle: BundleScope | None = None) -> None:
        kind = text(resource, "resourceType")
        if kind is None:
            return
        if len(self.gaps) < _MAX_GAPS:
            self.gaps |= dict.fromkeys(completeness_warnings(kind, resource))
        if kind == "Bundle":
            self._add_bundle(resource, bundle)
        elif kind in READ_RESOURCES:
            resource_id = text(resource, "id")
            name = resource_id and f"{kind}/{resource_id}"
            record = self._add_record(kind, self._reader.read(resource), name, entry, bundle)
            if meta := resource.get("meta"):
                record.version_id = text(meta, "versionId")
                record.last_updated = text(meta, "lastUpdated") or record.last_updated
        else:
            reason = f"{kind} is not read"
            has_room = reason in self.skipped or len(self.skipped) < _MAX_SKIP_REASONS
            is_type = kind.isalpha() and len(kind) < 40
            self.skipped[reason if is_type and has_room else "Its type is not read"] += 1

    def _add_bundle(self, bundle: Resource, parent: BundleScope | None) -> None:
        scope = BundleScope(parent, bundle.get("type") == "history")
        for entry in items(bundle, "entry"):
            if text(entry, "request.method") != "DELETE" or not (url := text(entry, "request.url")):
                self.add(at(entry, "resource"), entry, scope)
            elif (
                kind := referenced_type(target := normalise_reference(url))
            ) not in READ_RESOURCES:
                continue
            elif "?" in target:
                self.gaps[_CONDITIONAL_DELETE] = None
            else:
                server, name = split_server(target)
                located = entry | {"fullUrl": url} if server else entry
                record = self._add_record(kind, DELETED, name, located, scope)
                if not record.server:
                    record.url = None  # a URN names the request, and not what it deletes
                if not scope.is_history:
                    record.last_updated = record.last_updated or text(bundle, "meta.lastUpdated")
        if parent:
            parent.patients += scope.patients

    def _add_record(
        self, kind: str, content: Content, name: str | None, entry: Any, bundle: BundleScope | None
    ) -> Record:
        record = Record(content, bundle, name)
        if entry is not None:
            record.last_updated = text(entry, "response.lastModified")
            if url := text(entry, "fullUrl"):
                url = normalise_reference(url)
                record.server, relative = split_server(url)
                if name is None and relative.startswith(f"{kind}/"):
                    record.name = relative
                record.url = None if url == record.name else url
        (self._patients if kind == "Patient" else self._others).append(record)
        if bundle and isinstance(content, Person):
            bundle.patients.append(record)
        return record

    def people(self) -> tuple[list[Person], list[Fact]]:
        """Return the people with their facts, and the facts whose patient is absent.

        Linked Patient records are merged into one person.
        """
        patients = Patients(self._patients, self.gaps)
        for record in self._others:
            if isinstance(record.content, Fact | Skipped | ReportDetails):
                record.owner = patients.owner(record.content.subject, record)
        for same_id in namesakes(self._others):
            for versions in split_into_resources(same_id, self.gaps):
                keep_newest(versions, self.gaps)
        people, without_patient = patients.people(), list[Fact]()
        for fact, owner in linked_facts(
            self._current(patients), Directory(self._others), self.gaps
        ):
            if isinstance(owner, Record) and owner in people:
                people[owner].facts.append(fact)
            elif self._reader.counts_parts or (fact.part_of or fact).role is not FactRole.CLAIM:
                fact.subject = owner if isinstance(owner, str) else None
                without_patient.append(fact)
            elif fact.role is FactRole.CLAIM:
                self.skipped[CLAIM_NOT_COUNTED] += 1
        return list(people.values()), without_patient

    def _current(self, patients: Patients) -> list[Record]:
        """Return the current version of each resource, and account for those that are skipped."""
        current, results = [], []
        for record in (*self._patients, *self._others):
            if record.replaced_by:
                is_deleted = record.replaced_by.content is DELETED
                if record.content is not DELETED:
                    self.skipped[DELETED.reason if is_deleted else _REPEATED] += 1
            elif isinstance(record.content, ReportDetails):
                self.skipped["DiagnosticReport is not read"] += 1
                results += [
                    Record(
                        result,
                        record.bundle,
                        server=record.server,
                        owner=patients.owner(result.subject, record),
                    )
                    for result in record.content.results
                ]
            elif record.content is not DELETED:
                current.append(record)
        current += results
        self.skipped.update(r.content.reason for r in current if isinstance(r.content, Skipped))
        return current
