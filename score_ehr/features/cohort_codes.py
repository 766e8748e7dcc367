"""Work out how a training cohort writes its codes, which decides how anchors match them."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain

from score_ehr.cohort.cohort import Cohort
from score_ehr.features.anchor_matching import (
    AnchorMatcher,
    AnchorRules,
    Shapes,
    UndottedNumbers,
    shape_of,
)
from score_ehr.features.code_vocabularies import (
    DIAGNOSES,
    ICD9_PROCEDURES,
    NONE,
    STANDARD,
    Vocabularies,
    stripped_vocabularies,
    vocabularies_by_dot,
    vocabulary_name,
)
from score_ehr.options import CohortOptions
from score_ehr.spelling import Spellings, may_be_non_icd
from score_ehr.vocabularies import vocabulary_of

_CPT_LENGTH = 5
_MIN_DOTTED_SHARE = 0.1


class CohortCodes:
    """The codes that occur in a training cohort, with what is known of their vocabularies."""

    def __init__(self, patients: Mapping[str, int], cohort: Cohort, options: CohortOptions) -> None:
        self.patients, self._options = patients, options
        self.aliases = cohort.counting.aliases
        self.spellings = Spellings.of(patients, self._options.case_sensitive_codes)
        self.ignored = set(map(self.spellings.get, self._options.ignore))
        self.present = [c for c, n in patients.items() if n and c not in self.ignored]
        targets = set(chain.from_iterable(cohort.code_map.values()))
        self._stripped = stripped_vocabularies(
            [code for code in patients if code not in targets], self.aliases
        )
        prefixes = self._prefixes(cohort)
        self.split = AnchorMatcher([], AnchorRules(prefixes=prefixes)).split
        written = NONE.union(*(self.split(code)[0] for code in self.present))
        self.rules = AnchorRules(
            prefixes=prefixes,
            always_prefixed=sorted(
                written - NONE.union(*self._stripped.values()) - self._split_off(cohort)
            ),
            undotted_numbers=self._undotted_numbers(),
        )

    def stated(self, code: str) -> Vocabularies:
        return self.split(code)[0] or self._stripped.get(code, NONE)

    def matcher(self, anchors: Sequence[str], rules: AnchorRules) -> AnchorMatcher:
        options = self._options
        return AnchorMatcher(anchors, rules, options.ignore, options.case_sensitive_codes)

    def candidates(self, matcher: AnchorMatcher) -> list[str]:
        """Return the few codes that the anchors may take in."""
        return [code for code, outline in self._outlines.items() if matcher.may_match(*outline)]

    @cached_property
    def _outlines(self) -> dict[str, tuple[str, bool]]:
        matcher = self.matcher([], self.rules)
        return {code: matcher.outline(code) for code in self.present}

    def anchors_by_code(self, anchors: Sequence[str]) -> dict[str, list[str]]:
        """Return the anchors of each code that has any, the widest pattern first."""
        matcher = self.matcher(anchors, self.rules)
        found = {
            code: matcher.anchors_of(code, self.stated(code)) for code in self.candidates(matcher)
        }
        return {code: matching for code, matching in found.items() if matching}

    def shapes(
        self, anchors: Sequence[str], matches: Mapping[str, Sequence[str]]
    ) -> dict[str, Shapes]:
        """Record how an anchor's codes differ from others that it would take without a prefix."""
        matcher, others = self.matcher(anchors, self.rules), defaultdict(set)
        for code in filter(self.stated, self.candidates(matcher)):
            bare = self.split(code)[1]
            if found := matcher.anchors_of(bare):
                taken = matcher.anchors_of(code, self.stated(code))
                for anchor in found if not taken else ():
                    others[anchor].add(shape_of(bare))
        return {
            anchor: Shapes(
                own=sorted({shape_of(self.split(code)[1]) for code in matches.get(anchor, ())}),
                other=sorted(others[anchor]),
            )
            for anchor in sorted(others)
        }

    def _prefixes(self, cohort: Cohort) -> list[str]:
        """Return the prefixes that the source has given, unlike those that are part of a name."""
        prefixes = set(map(vocabulary_of, self.aliases)) | self._split_off(cohort)
        prefixes |= {p for p in map(vocabulary_of, cohort.codes) if vocabulary_name(p) in STANDARD}
        if cohort.layout in ("omop", "fhir"):
            codes = (code for code in cohort.codes if not code.startswith("OMOP:"))
            prefixes |= set(map(vocabulary_of, codes))
        return sorted(set(map(vocabulary_name, prefixes - {""})))

    @staticmethod
    def _split_off(cohort: Cohort) -> set[str]:
        """Return the prefixes of a cohort in which only the codes that clash have a prefix."""
        prefixed = [code for code in cohort.codes if ":" in code]
        uses = Counter(code.rpartition(":")[2] for code in prefixed)
        if cohort.is_precounted or 1 in uses.values():
            return set()
        return {vocabulary_name(vocabulary_of(code)) for code in prefixed}

    def _undotted_numbers(self) -> UndottedNumbers:
        """If a cohort writes ICD codes with their dots, a code such as 42820 is something else."""
        diagnoses = [c for c in self.present if self.stated(c) <= DIAGNOSES - {"SNOMED"}]
        bare = {code: self.split(code)[1] for code in diagnoses}
        dotted = sum(bool(vocabularies_by_dot(c) - ICD9_PROCEDURES) for c in bare.values())
        numbers = [c for c in diagnoses if may_be_non_icd(bare[c]) and len(bare[c]) <= _CPT_LENGTH]
        if dotted <= _MIN_DOTTED_SHARE * len(numbers):
            return "icd"
        has_cpt = any(len(code) == _CPT_LENGTH and not self.stated(code) for code in numbers)
        return "not_icd" if has_cpt else "probably_icd"
