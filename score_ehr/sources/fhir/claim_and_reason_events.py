"""Choose the parts of resources that record something which no other resource records.

A part is a code on a claim, a reason, or an ingredient. One event is often recorded several times:
as a Condition, as its Encounter's reason, on a Claim and on that Claim's ExplanationOfBenefit.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator

from score_ehr.io.dates import DAY
from score_ehr.sources.fhir.parsed_resources import Fact, FactRole

Names = Callable[[Fact], set[str]]  # two facts have the same code if they share a name


def counts_parts(counting_version: int) -> bool:
    return counting_version >= 2


def parts_that_add(facts: list[Fact], names: Names) -> list[Fact]:
    """Return those of one person's parts that do not repeat another of their facts."""
    by_role: dict[FactRole, list[Fact]] = defaultdict(list)
    for fact in facts:
        by_role[fact.role].append(fact)
    whole, added = by_role[FactRole.RESOURCE], by_role[FactRole.INGREDIENT]
    for role in (FactRole.ADJUDICATED, FactRole.SUBMITTED):
        if by_role[role]:
            added += _new_claim_parts(by_role[role], [*whole, *added], names)
    if reasons := by_role[FactRole.REASON]:
        # A Condition stands for all the visits that are made for it. A problem-list entry does
        # not, because it counts only if no visit has its code.
        conditions = (f for f in whole if f.kind == "diagnoses" and not f.is_problem)
        diagnosed = {name for fact in conditions for name in names(fact)}
        undiagnosed = [reason for reason in reasons if diagnosed.isdisjoint(names(reason))]
        if undiagnosed:
            recorded = _occurrences([*whole, *added], names)
            added += _without_repeats(undiagnosed, recorded, names, lambda part: id(part.part_of))
    if indications := by_role[FactRole.INDICATION]:
        known = {name for f in (*whole, *added) if f.kind == "diagnoses" for name in names(f)}
        added += [part for part in indications if known.isdisjoint(names(part))]
    return added


def _new_claim_parts(parts: list[Fact], counted: list[Fact], names: Names) -> list[Fact]:
    """A diagnosis counts once for each claim, and a service once for each claim and day."""
    # The documents of one claim may date it differently, so only one of them supplies each code.
    suppliers: dict[tuple[str, int | None], int] = {
        (name, fact.claim): id(fact.part_of)
        for fact in counted
        if fact.claim
        for name in names(fact)
    }
    own = [
        part
        for part in parts
        if all(
            suppliers.setdefault((name, part.claim), id(part.part_of)) == id(part.part_of)
            for name in names(part)
        )
    ]
    recorded = _occurrences(counted, names)
    return list(_without_repeats(own, recorded, names, lambda part: (part.claim, _day(part))))


def _without_repeats(
    parts: list[Fact],
    recorded: set[tuple[str, Hashable]],
    names: Names,
    group: Callable[[Fact], Hashable],
) -> Iterator[Fact]:
    """Yield the parts that are not recorded, and not repeated within their own group."""
    seen: set[tuple[str, Hashable]] = set()
    for part in parts:
        # Two codes with one target count twice here, as two Conditions do.
        own = {(code, group(part)) for code in part.codes}
        if seen.isdisjoint(own) and recorded.isdisjoint(_occurrences([part], names)):
            yield part
        seen |= own


def _occurrences(facts: list[Fact], names: Names) -> set[tuple[str, Hashable]]:
    """Return each code with its day, and with its visit."""
    return {
        (name, occasion)
        for fact in facts
        if not fact.is_problem
        for name in names(fact)
        for occasion in (_day(fact), fact.visit)
        if occasion is not None
    }


def _day(fact: Fact) -> Hashable:
    return None if fact.time is None else ("day", fact.time // DAY)
