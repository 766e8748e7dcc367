"""Convert one person's facts to events, by the same rules as in the model's training."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import get_args

from score_ehr.counting_rules import CountingRules, DrugRecord
from score_ehr.sources.fhir.elements import Codes
from score_ehr.sources.fhir.resources import Fact
from score_ehr.vocabularies import VOCABULARIES, vocabulary_of

UNCODED = "no coding"
_KIND_NOT_IN_TRAINING = "of a kind that training did not count"


@dataclass(slots=True)
class FhirEvent:
    """An event to count. One with no codes only marks its day as a day with care."""

    codes: list[str]
    fact: Fact


@dataclass
class SkippedResources:
    skipped: Counter[str] = field(default_factory=Counter)
    # Drug codes for which the kind of record that training counted had to be guessed.
    ambiguous_drugs: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class EventRules:
    counting: CountingRules
    is_known: Callable[[str], bool] | None = None  # None in training
    known_vocabularies: frozenset[str] = frozenset()
    model_codes: Callable[[str], Sequence[str]] = lambda code: ()  # the model's codes for a code

    def events(self, facts: Iterable[Fact], not_counted: SkippedResources) -> list[FhirEvent]:
        events = []
        for event in (FhirEvent(self._codes(fact), fact) for fact in facts):
            if not self._was_counted_in_training(event):
                not_counted.skipped[_KIND_NOT_IN_TRAINING] += 1
            else:
                events.append(event)
        return self._one_record_of_each_drug(
            self._without_duplicate_problems(events, not_counted), not_counted
        )

    def _codes(self, fact: Fact) -> list[str]:
        """Return the codes to count: those of a panel and its components that the model knows."""
        chosen = [self._choose_coding(codes) for codes in (fact.codes, *fact.components) if codes]
        if self.is_known is None or len(chosen) < 2:
            return chosen
        return list(filter(self.is_known, chosen)) or chosen[:1]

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
        shared = self.known_vocabularies & set(map(vocabulary_of, event.fact.codes))
        # SNOMED covers every kind of event, but a table of SNOMED codes usually holds diagnoses.
        return kind == "diagnoses" or bool(shared - {"SNOMED"})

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
        not_counted.skipped["another record of a drug that is counted"] += len(events) - len(
            remaining
        )
        return remaining

    def _without_duplicate_problems(
        self, events: list[FhirEvent], not_counted: SkippedResources
    ) -> list[FhirEvent]:
        """Remove problem-list entries that also occur as encounter diagnoses."""

        def names(event: FhirEvent) -> set[str]:
            return {name for code in event.fact.codes for name in self.model_codes(code) or [code]}

        if not any(event.fact.is_problem for event in events):
            return events
        encounter_diagnoses = (
            e for e in events if e.fact.kind == "diagnoses" and not e.fact.is_problem
        )
        diagnosed = {name for event in encounter_diagnoses for name in names(event)}
        remaining = [e for e in events if not e.fact.is_problem or diagnosed.isdisjoint(names(e))]
        not_counted.skipped[
            "on the problem list, and already counted as an encounter diagnosis"
        ] += len(events) - len(remaining)
        return remaining


def has_problem_list_only(facts: Iterable[Fact]) -> bool:
    return {fact.is_problem for fact in facts if fact.kind == "diagnoses"} == {True}
