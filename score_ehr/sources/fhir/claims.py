"""Read the diagnoses, procedures and items of a Claim or an ExplanationOfBenefit."""

from collections.abc import Iterator, Mapping
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.counting_rules import EventKind
from score_ehr.sources.fhir.elements import Codes, Resource, at, bare_codes, codes, each, first_time
from score_ehr.sources.fhir.parsed_resources import Fact, FactRole
from score_ehr.sources.fhir.references import identifier_reference, read_reference, read_subject
from score_ehr.sources.fhir.statuses import is_not_asserted
from score_ehr.vocabularies import vocabulary_of

CLAIM_RESOURCES = {"Claim": FactRole.SUBMITTED, "ExplanationOfBenefit": FactRole.ADJUDICATED}
_SERVICE_DATES = ("servicedDate", "servicedPeriod.start")
_DRUG_VOCABULARIES = {"NDC", "RxNorm", "ATC"}


def read_claim(
    claim: Resource,
    contained: Mapping[str, Resource],
    zone: ZoneInfo | None,
    names: dict[str, str] | None,
) -> Fact:
    """Return a claim with its parts. A part without a date of its own is dated later."""
    name = claim["resourceType"]
    lines = [line for line in each(claim, "item") if isinstance(line, dict)]
    times = [first_time(line, _SERVICE_DATES, zone, f"{name}.item") for line in lines]
    time = first_time(claim, ("billablePeriod.start",), zone)
    if time[0] is None:
        served = [found for found in times if found[0] is not None]
        time = min(served) if served else first_time(claim, ("created",), zone)
    visits = [next(iter(each(line, "encounter")), None) for line in lines]
    encounters = [read_reference(visit, "Encounter") for visit in visits]
    named = set(filter(None, encounters))
    fact = Fact("visits", read_subject(claim, contained), *time, None, role=FactRole.CLAIM)
    fact.encounter = named.pop() if len(named) == 1 else None
    fact.related = tuple(filter(None, _same_claim(claim)))
    parts = []

    def add(
        kind: EventKind, found: Codes, when: tuple[int | None, bool], encounter: str | None = None
    ) -> None:
        if found:
            parts.append(Fact(kind, None, *when, encounter, found, role=CLAIM_RESOURCES[name]))

    unread = dict(contained)  # each contained resource is read at most once

    def concept(element: Any, prefix: str) -> Codes:
        inner = unread.pop(read_reference(at(element, f"{prefix}Reference"), "") or "", None)
        if inner is not None and not is_not_asserted(inner):
            return codes(inner.get("code"), names)
        return codes(at(element, f"{prefix}CodeableConcept"), names)

    for diagnosis in each(claim, "diagnosis"):
        if not any("differential" in bare_codes(kind) for kind in each(diagnosis, "type")):
            add("diagnoses", concept(diagnosis, "diagnosis"), (None, False))
    for procedure in each(claim, "procedure"):
        performed = first_time(procedure, ("date",), zone, f"{name}.procedure")
        add("procedures", concept(procedure, "procedure"), performed)
    for line, when, encounter in zip(lines, times, encounters, strict=True):
        for product in (line, *each(line, "detail")):
            found = _without_null_codes(codes(at(product, "productOrService"), names))
            vocabularies = set(map(vocabulary_of, found))
            is_dispensed = bool(vocabularies & _DRUG_VOCABULARIES)
            add(
                "drugs" if is_dispensed or "CVX" in vocabularies else "procedures",
                found,
                when,
                encounter,
            )
            if is_dispensed:
                parts[-1].drug_record = "dispensings"
    fact.parts = tuple(parts)
    return fact


def _same_claim(claim: Resource) -> Iterator[str | None]:
    """Yield references to the claim that this one adjudicates, resubmits or is."""
    yield read_reference(claim.get("claim"), "Claim")
    if claim["resourceType"] == "Claim":
        # Only the first identifier is used, because the others may name a batch of claims.
        yield identifier_reference(next(iter(each(claim, "identifier")), None), "Claim")
    for related in each(claim, "related"):
        if bare_codes(at(related, "relationship")) & {"prior", "replaces"}:
            yield read_reference(at(related, "claim"), "Claim")


def _without_null_codes(found: Codes) -> Codes:
    """Remove the codes that fill the required `productOrService` of a line that has none."""
    return tuple(
        code
        for code in found
        if not vocabulary_of(code).endswith(("/data-absent-reason", "NullFlavor"))
    )
