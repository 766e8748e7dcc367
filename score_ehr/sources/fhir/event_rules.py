"""One person's facts as events, counted as the model's training counted."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import get_args

from score_ehr.counting_rules import CountingRules, DrugRecord
from score_ehr.sources.fhir.elements import Codes
from score_ehr.sources.fhir.resources import Fact
from score_ehr.vocabularies import VOCABULARIES, vocabulary_of

UNCODED = "no coding"
_UNLIKE_TRAINING = "of a kind that training did not count"


@dataclass(slots=True)
class FhirEvent:
    """With no codes, it only marks its day."""

    codes: list[str]
    fact: Fact


@dataclass
class SkippedResources:
    skipped: Counter[str] = field(default_factory=Counter)
    # Codes whose count rests on a guess at which records of a drug training had.
    doubtful_drugs: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class EventRules:
    counting: CountingRules
    is_known: Callable[[str], bool] | None = None  # None in training
    known_vocabularies: frozenset[str] = frozenset()
    meanings: Callable[[str], Sequence[str]] = lambda code: ()  # the model's codes for a code

    def events(self, facts: Iterable[Fact], tally: SkippedResources) -> list[FhirEvent]:
        events = []
        for event in (FhirEvent(self._codes(fact), fact) for fact in facts):
            if not self._is_like_training(event):
                tally.skipped[_UNLIKE_TRAINING] += 1
            else:
                events.append(event)
        return self._one_record_of_each_drug(self._without_listed_twice(events, tally), tally)

    def _codes(self, fact: Fact) -> list[str]:
        """A panel and its components each count if the model has them."""
        chosen = [self._choose(codes) for codes in (fact.codes, *fact.components) if codes]
        if self.is_known is None or len(chosen) < 2:
            return chosen
        return list(filter(self.is_known, chosen)) or chosen[:1]

    def _choose(self, codes: Codes) -> str:
        if len(codes) == 1:
            return codes[0]
        if self.counting.layout == "fhir" or self.is_known is None:
            return min(codes, key=self._rank)
        known = list(filter(self.is_known, codes)) or codes
        # A translation is the hospital's own word, and an alias only what was usual in training.
        return min(known, key=lambda code: code in self.counting.aliases)

    def _rank(self, code: str) -> tuple[int, str]:
        order, vocabulary = [*self.counting.vocabularies, *VOCABULARIES], vocabulary_of(code)
        return order.index(vocabulary) if vocabulary in order else len(order), code

    def _is_like_training(self, event: FhirEvent) -> bool:
        kind, trained = event.fact.kind, self.counting
        if self.is_known is None:
            return True
        if trained.layout == "fhir":
            return trained.kinds is None or kind in trained.kinds
        # OMOP files a code by its concept's domain, whichever resource carries it.
        if any(map(self.is_known, event.codes)):
            return True
        if trained.layout != "long":
            return trained.kinds is None or kind in trained.kinds
        if kind == "visits":
            return trained.marks_visits
        shared = self.known_vocabularies & set(map(vocabulary_of, event.fact.codes))
        # SNOMED alone spans every kind, and a table of it is most often one of diagnoses.
        return kind == "diagnoses" or bool(shared - {"SNOMED"})

    def _one_record_of_each_drug(
        self, events: list[FhirEvent], tally: SkippedResources
    ) -> list[FhirEvent]:
        """An order, its dispensings and its doses are one prescription."""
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
                tally.doubtful_drugs.add(code)
        kept = [
            e
            for e in events
            if not (e.fact.drug_record and e.codes) or e.fact.drug_record in counted[e.codes[0]]
        ]
        tally.skipped["another record of a drug that is counted"] += len(events) - len(kept)
        return kept

    def _without_listed_twice(
        self, events: list[FhirEvent], tally: SkippedResources
    ) -> list[FhirEvent]:
        def names(event: FhirEvent) -> set[str]:
            return {name for code in event.fact.codes for name in self.meanings(code) or [code]}

        if not any(event.fact.is_problem for event in events):
            return events
        of_visits = (e for e in events if e.fact.kind == "diagnoses" and not e.fact.is_problem)
        diagnosed = {name for event in of_visits for name in names(event)}
        kept = [e for e in events if not e.fact.is_problem or diagnosed.isdisjoint(names(e))]
        tally.skipped["on the problem list, and a diagnosis of visits"] += len(events) - len(kept)
        return kept


def has_problem_list_only(facts: Iterable[Fact]) -> bool:
    return {fact.is_problem for fact in facts if fact.kind == "diagnoses"} == {True}
