"""Convert one person's facts to events, by the same rules as in the model's training."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import zip_longest
from typing import get_args

from score_ehr.counting_rules import CountingRules, DrugRecord
from score_ehr.sources.fhir.claim_and_reason_events import counts_parts, parts_that_add
from score_ehr.sources.fhir.elements import Codes
from score_ehr.sources.fhir.parsed_resources import (
    CLAIM_ROLES,
    Fact,
    FactRole,
    Result,
    count_resources,
)
from score_ehr.vocabularies import VOCABULARIES, vocabulary_of

UNCODED = "no coding"
CLAIM_NOT_COUNTED = "a claim, which this model does not count"
_KIND_NOT_IN_TRAINING = "of a kind that training did not count"


@dataclass(slots=True)
class FhirEvent:
    """An event to count. One with no codes only marks its day as a day with care."""

    codes: list[str]
    fact: Fact
    results: Sequence[Result | None] = ()  # one for each code, or empty


@dataclass
class SkippedResources:
    skipped: Counter[str] = field(default_factory=Counter)
    # Drug codes for which the kind of record that training counted had to be guessed.
    ambiguous_drugs: set[str] = field(default_factory=set)
    # The numbers of codes that were left out, although no other resource records them.
    lost_indications: int = 0
    lost_to_older_rules: int = 0
    lost_in_claims: int = 0

    def keep(self, events: list[FhirEvent], kept: list[FhirEvent], reason: str) -> list[FhirEvent]:
        """Return `kept`, and record why the resources of the other events were skipped."""
        if len(kept) < len(events):
            self.skipped[reason] += resources_of(events) - resources_of(kept)
        return kept


def resources_of(events: Iterable[FhirEvent]) -> int:
    return count_resources(event.fact for event in events)


@dataclass(frozen=True)
class EventRules:
    counting: CountingRules
    is_known: Callable[[str], bool] | None = None  # None in training
    known_vocabularies: frozenset[str] = frozenset()
    model_codes: Callable[[str], Sequence[str]] = lambda code: ()  # the model's codes for a code

    def events(self, facts: list[Fact], not_counted: SkippedResources) -> list[FhirEvent]:
        events = list(map(self._event, self._with_parts(facts, not_counted)))
        trained = list(filter(self._was_counted_in_training, events))
        events = not_counted.keep(events, trained, _KIND_NOT_IN_TRAINING)
        return self._one_record_of_each_drug(
            self._without_duplicate_problems(events, not_counted), not_counted
        )

    def _with_parts(self, facts: list[Fact], not_counted: SkippedResources) -> list[Fact]:
        """Return the facts to count: whole resources, and the parts that add to them."""
        kept = [fact for fact in facts if fact.role is FactRole.RESOURCE]
        if len(kept) == len(facts):
            return kept
        parts = parts_that_add(facts, self._names_to_compare)
        if counts_parts(self.counting.version) and not self.counting.counts_claims:
            lost = (part for part in parts if part.role in CLAIM_ROLES)
            not_counted.lost_in_claims += sum(map(self._could_count, lost))
            clinical = [fact for fact in facts if fact.role not in CLAIM_ROLES]
            if len(clinical) < len(facts):
                parts = parts_that_add(clinical, self._names_to_compare)
        indications = [part for part in parts if part.role is FactRole.INDICATION]
        parts = [part for part in parts if part.role is not FactRole.INDICATION]
        not_counted.lost_indications += sum(map(self._could_count, indications))
        if counts_parts(self.counting.version):
            mixtures = {id(part.part_of) for part in parts if part.role is FactRole.INGREDIENT}
            kept = [fact for fact in kept if id(fact) not in mixtures] + parts
        else:
            not_counted.lost_to_older_rules += sum(map(self._could_count, parts))
        reason = "a claim with no code that is not already counted"
        if not self.counting.counts_claims:
            reason = CLAIM_NOT_COUNTED
        not_counted.skipped[reason] += count_resources(facts) - count_resources(kept)
        return kept

    def _could_count(self, fact: Fact) -> bool:
        return self.is_known is None or any(map(self.is_known, self._event(fact).codes))

    def _names_to_compare(self, fact: Fact) -> set[str]:
        """Return a fact's codes and their targets. Claims often leave out the dot of ICD codes."""
        # Many orders can share a Medication, so comparing all of its codings would be slow.
        own = self._event(fact).codes if fact.medication else [*fact.codes, *fact.visit_types]
        return {name.replace(".", "") for code in own for name in (code, *self._targets(code))}

    def _targets(self, code: str) -> Sequence[str]:
        """Return the codes that a code is counted in, apart from anchor patterns."""
        targets = self.model_codes(code)
        return (
            [name for name in targets if not name.endswith("*")]
            if self.counting.version > 1
            else targets
        )

    @cached_property
    def _best_coding(self) -> Callable[[Codes], str]:
        return cache(self._choose_coding)

    @cached_property
    def _shares_vocabulary(self) -> Callable[[Codes], bool]:
        # SNOMED covers every kind of event, but a table of SNOMED codes usually holds diagnoses.
        known = self.known_vocabularies - {"SNOMED"}
        return cache(lambda codes: not known.isdisjoint(map(vocabulary_of, codes)))

    def _event(self, fact: Fact) -> FhirEvent:
        """Choose the codes to count: those of a panel and its components that the model knows."""
        if not fact.components:
            if not fact.codes:
                return FhirEvent([], fact)
            return FhirEvent([self._best_coding(fact.codes)], fact, fact.results)
        concepts = zip_longest((fact.codes, *fact.components), fact.results)
        chosen = [(self._best_coding(codes), result) for codes, result in concepts if codes]
        if self.is_known:
            chosen = [pair for pair in chosen if self.is_known(pair[0])] or chosen[:1]
        return FhirEvent([code for code, _ in chosen], fact, [result for _, result in chosen])

    def _choose_coding(self, codes: Codes) -> str:
        if len(codes) == 1:
            return codes[0]
        if self.counting.layout == "fhir" or self.is_known is None:
            return min(codes, key=self._rank)
        known = list(filter(self.is_known, codes)) or codes
        # Prefer the hospital's own coding to an alias, which is only training's usual mapping.
        return min(known, key=lambda code: code in self.counting.aliases)

    def _rank(self, code: str) -> tuple[int, str]:
        order, vocabulary = [*self.counting.vocabularies, *VOCABULARIES], vocabulary_of(code)
        return order.index(vocabulary) if vocabulary in order else len(order), code

    def _was_counted_in_training(self, event: FhirEvent) -> bool:
        kind, trained = event.fact.kind, self.counting
        if self.is_known is None:
            return True
        if trained.layout == "fhir":
            return trained.kinds is None or kind in trained.kinds
        # OMOP assigns a code to a table by its domain, whichever resource type carries it.
        if any(map(self.is_known, event.codes)):
            return True
        if trained.layout != "long":
            return trained.kinds is None or kind in trained.kinds
        if kind == "visits":
            return trained.marks_visits
        return kind == "diagnoses" or self._shares_vocabulary(event.fact.codes)

    def _one_record_of_each_drug(
        self, events: list[FhirEvent], not_counted: SkippedResources
    ) -> list[FhirEvent]:
        """Keep the preferred kind of record for each drug, so that a prescription counts once."""
        records: dict[str, set[DrugRecord]] = defaultdict(set)
        for event in events:
            if event.fact.drug_record and event.codes:
                records[event.codes[0]].add(event.fact.drug_record)
        trained, counted = set(self.counting.drug_records), {}
        for code, present in records.items():
            counted[code] = (present & trained) or {min(present, key=get_args(DrugRecord).index)}
            is_guess = len(present) > 1 or (trained == {"orders"} and "statements" not in present)
            if (
                is_guess
                and not present & trained
                and self.counting.layout != "fhir"
                and self.is_known
                and self.is_known(code)
            ):
                not_counted.ambiguous_drugs.add(code)
        remaining = [
            e
            for e in events
            if not (e.fact.drug_record and e.codes) or e.fact.drug_record in counted[e.codes[0]]
        ]
        return not_counted.keep(events, remaining, "another record of a drug that is counted")

    def _without_duplicate_problems(
        self, events: list[FhirEvent], not_counted: SkippedResources
    ) -> list[FhirEvent]:
        """Remove problem-list entries that also occur as encounter diagnoses."""

        def names(event: FhirEvent) -> set[str]:
            return {name for code in event.fact.codes for name in self._targets(code) or [code]}

        if not any(event.fact.is_problem for event in events):
            return events
        encounter_diagnoses = (
            e for e in events if e.fact.kind == "diagnoses" and not e.fact.is_problem
        )
        diagnosed = {name for event in encounter_diagnoses for name in names(event)}
        remaining = [e for e in events if not e.fact.is_problem or diagnosed.isdisjoint(names(e))]
        return not_counted.keep(
            events, remaining, "on the problem list, and already counted as an encounter diagnosis"
        )


def countable(facts: Iterable[Fact], trained: CountingRules | None) -> Iterator[Fact]:
    """Yield the facts of the sorts that a model can count. `trained` is None in training."""
    roles = [FactRole.RESOURCE]
    if trained is None or counts_parts(trained.version):
        roles += [FactRole.REASON, FactRole.INGREDIENT]
    if trained is None or trained.counts_claims:
        roles += [FactRole.ADJUDICATED, FactRole.SUBMITTED]
    return (fact for fact in facts if fact.role in roles)


def has_problem_list_only(facts: Iterable[Fact]) -> bool:
    """Reasons are ignored, because a visit's reason is not a full list of its diagnoses."""
    diagnoses = (f for f in facts if f.kind == "diagnoses" and f.role is not FactRole.REASON)
    return {fact.is_problem for fact in diagnoses} == {True}
