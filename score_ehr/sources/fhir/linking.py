"""Complete each fact from the resources that it refers to: its visit, its drug and its claim."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

from score_ehr.sources.fhir.completeness import SHARED_CONDITION
from score_ehr.sources.fhir.medications import Drugs
from score_ehr.sources.fhir.parsed_resources import Fact, FactRole, Skipped
from score_ehr.sources.fhir.records import Directory, Record, Successors


def linked_facts(
    records: list[Record], directory: Directory, gaps: dict[str, None]
) -> Iterator[tuple[Fact, Record | str | None]]:
    """Yield each fact and then its parts, with the patient whom they are about."""
    links = _Links(records, directory, gaps)
    claim_numbers: dict[Hashable, int] = {}
    drugs = Drugs(directory, len(records))
    for record in records:
        if not isinstance(fact := record.content, Fact):
            continue
        visit = links.find(fact.encounter, record) or links.listing_visits.get(record)
        if visit and record.owner is None:
            record.owner = visit.owner
        _set_visit(fact, visit)
        if fact.role is FactRole.CLAIM:
            fact.claim = claim_numbers.setdefault(links.claims.last(record), len(claim_numbers) + 1)
        elif fact.kind == "visits":
            fact.visit = id(record)
        parts, fact.parts = fact.parts, ()
        if fact.medication:
            drug, origin = drugs.find(fact.medication, record)
            fact.codes = drug.codes
            if drug.ingredients:
                found = dict.fromkeys(drugs.ingredients(drug, origin))
                parts += tuple(
                    replace(fact, codes=codes, role=FactRole.INGREDIENT) for codes in found
                )
        yield fact, record.owner
        for part in parts:
            if part.role is FactRole.REASON and any(
                (record, c) in links.denied for c in part.codes
            ):
                continue
            _set_visit(part, links.find(part.encounter, record))
            part.part_of, part.claim, part.visit = fact, fact.claim, part.visit or fact.visit
            if part.time is None:
                part.time, part.in_utc = fact.time, fact.in_utc
            yield part, record.owner


def _set_visit(fact: Fact, visit: Record | None) -> None:
    if visit is None or not isinstance(encounter := visit.content, Fact):
        fact.visit = fact.encounter
        return
    fact.visit = id(visit)
    # As in OMOP, an encounter diagnosis takes the visit's date, not the date of onset.
    follows_visit = (
        fact.kind == "diagnoses" and not fact.is_problem
    ) or fact.role is FactRole.CLAIM
    if encounter.time is not None and (fact.time is None or follows_visit):
        fact.time, fact.in_utc = encounter.time, encounter.in_utc


class _Links:
    """The references that must be followed backwards, from their target."""

    def __init__(self, records: list[Record], directory: Directory, gaps: dict[str, None]) -> None:
        self._directory, self._gaps = directory, gaps
        self.listing_visits: dict[Record, Record] = {}  # the Encounter that lists each Condition
        self.claims = Successors[Hashable]()
        self.denied: set[tuple[Record, str]] = set()  # codes that were ruled out at an Encounter
        for record in records:
            content = record.content
            if isinstance(content, Skipped):
                if content.codes and (visit := self.find(content.encounter, record)):
                    self.denied.update((visit, code) for code in content.codes)
            elif isinstance(content, Fact):
                for reference in content.related:
                    target = self.find(reference, record)
                    if content.role is FactRole.CLAIM:
                        self.claims.replace(
                            self.claims.last(record), target or (record.owner, reference)
                        )
                    elif target:
                        self._list_condition(target, record)

    def find(self, reference: str | None, origin: Record) -> Record | None:
        """Return the target of a reference, unless it is about another patient."""
        found = self._directory.find(reference, origin)
        if found is None or found.owner is None or origin.owner is None:
            return found
        return found if found.owner == origin.owner else None

    def _list_condition(self, condition: Record, visit: Record) -> None:
        is_diagnosis = isinstance(condition.content, Fact) and not condition.content.is_problem
        if is_diagnosis and self.listing_visits.setdefault(condition, visit) is not visit:
            self._gaps[SHARED_CONDITION] = None
