"""Decide which anchors take in a code. Training and scoring both use these rules."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from pydantic import BaseModel, ConfigDict

from score_ehr.features.code_vocabularies import (
    DIAGNOSES,
    DRUGS_AND_LABS,
    ICD,
    ICD9,
    ICD9_PROCEDURES,
    NONE,
    PROCEDURES,
    STANDARD,
    Vocabularies,
    agree,
    likely_vocabularies,
    vocabularies_by_dot,
    vocabulary_name,
)
from score_ehr.features.icd_names import has_codes_under
from score_ehr.spelling import fold_code, icd_category, may_be_non_icd, without_padding
from score_ehr.vocabularies import KIND_OF_VOCABULARY, kind_of

_MAX_ICD9_DIGITS = 5
_START_LENGTH = 3
UndottedNumbers = Literal["icd", "probably_icd", "not_icd"]


class Shapes(BaseModel):
    """The shapes of the codes that an anchor took in, and of other vocabularies' similar codes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    own: list[str]
    other: list[str]

    def resemblance(self, code: str) -> tuple[bool, bool]:
        """Whether a code is like the anchor's own codes, and whether it is like the others."""
        shape = shape_of(code)
        if shape in self.own or shape in self.other:
            return shape in self.own, shape in self.other
        has_dot = "." in shape
        return (
            any(("." in own) == has_dot for own in self.own),
            any(("." in other) == has_dot for other in self.other),
        )


class AnchorRules(BaseModel):
    """What training learnt about matching its anchors. It names none of the cohort's rare codes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    # For each anchor, the model's code that counts those matches that have no column of their own.
    columns: dict[str, str] = {}
    # The vocabularies and tables that the cohort's source named.
    prefixes: list[str] = []
    # The vocabularies that the cohort never wrote without their prefix.
    always_prefixed: list[str] = []
    # Whether a code such as 42820, of no stated vocabulary, is 428.20 or may be a CPT code.
    undotted_numbers: UndottedNumbers = "icd"
    # Only for the anchors whose spelling also fitted codes of another vocabulary.
    shapes: dict[str, Shapes] = {}


def shape_of(code: str) -> str:
    """Describe a bare code without naming it: its letters and digits, and its ICD revisions."""
    layout = re.sub(r"\d", "9", re.sub(r"[^\W\d]", "A", code.strip()))
    return " ".join([layout, *(s for s in ("icd9", "icd10") if has_codes_under(s, code))])


def is_pattern(anchor: str) -> bool:
    return fold_code(anchor).endswith("*") and fold_code(anchor) != "*"


def anchor_stand_ins(aliases: Mapping[str, Sequence[str]]) -> set[str]:
    """Return the standard concepts of OMOP to which the anchors' source concepts were mapped.

    Each is recorded as an alias of itself. A FHIR resource with several codings is counted by one
    that is not an alias, and so by the anchor.
    """
    return {alias for alias, targets in aliases.items() if list(targets) == [alias]}


@dataclass(frozen=True)
class _Anchor:
    name: str
    vocabularies: Vocabularies
    text: str  # folded, and without its prefix or asterisk
    is_pattern: bool

    def covers(self, code: str, text: str) -> bool:
        return code.startswith(text) if self.is_pattern else code == text


class AnchorMatcher:
    """An index of anchors, so that the cost of matching a code does not grow with their number."""

    def __init__(
        self,
        anchors: Iterable[str],
        rules: AnchorRules,
        ignored: Iterable[str] = (),
        case_sensitive: bool = False,
        trained_codes: Mapping[str, Vocabularies] | None = None,
    ) -> None:
        """`trained_codes` are a model's codes, with any vocabulary stripped from their names."""
        self.rules, self._case_sensitive = rules, case_sensitive
        self._trained_codes = trained_codes or {}
        self._trained = frozenset(map(vocabulary_name, rules.prefixes))
        self._prefixes = STANDARD | self._trained
        self._always_prefixed = frozenset(rules.always_prefixed)
        self._anchors: dict[str, list[_Anchor]] = defaultdict(list)
        self._ignored: dict[str, list[_Anchor]] = defaultdict(list)
        for name in dict.fromkeys(anchors):
            anchor = self._parse(name, is_pattern(name))
            self._anchors[_key(anchor.text)].append(anchor)
        for anchor in (self._parse(name, False) for name in ignored):
            self._ignored[_key(anchor.text)].append(anchor)
        self._starts = tuple({key[:_START_LENGTH] for key in self._anchors})
        self._pattern_lengths = sorted(
            {len(key) for key, found in self._anchors.items() if any(a.is_pattern for a in found)}
        )

    def split(self, code: str) -> tuple[Vocabularies, str]:
        """Return the vocabulary that a code's prefix names, if it does, and the bare code."""
        prefix, _, bare = code.rpartition(":")
        if prefix and (name := vocabulary_name(prefix)) in self._prefixes:
            return frozenset({name}), bare
        return NONE, code

    def anchors_of(self, code: str, vocabularies: Vocabularies = NONE) -> list[str]:
        """Return the anchors that take in a code: the widest pattern first, and then any codes.

        `vocabularies` are those of a code that its source has named without a prefix.
        """
        return [anchor.name for anchor in self._matches(code, vocabularies)]

    def outline(self, code: str) -> tuple[str, bool]:
        """Return the arguments of `may_match` for a code. They do not depend on the anchors."""
        prefixed, bare = self.split(code)
        return _key(self._fold(bare)), bool(prefixed)

    def may_match(self, key: str, has_prefix: bool) -> bool:
        """Reject most codes quickly. No spelling of a code changes its first characters."""
        return key.startswith(self._starts) or (has_prefix and bool(self._pattern_lengths))

    def anchors_of_new_code(self, code: str, vocabularies: Vocabularies = NONE) -> list[str]:
        """Return the anchors of a code that a trained model has no column for.

        A drug that first appears at scoring may have the number of a diagnosis. So an anchor takes
        in only the kinds of code that it did in training.
        """
        anchors = self.anchors_of(code, vocabularies)
        if anchors and (kinds := _kinds(self.split(code)[0] or vocabularies)):
            return [a for a in anchors if kinds & self._trained_kinds.get(a, kinds)]
        return anchors

    @cached_property
    def _trained_kinds(self) -> dict[str, set[str]]:
        """The kinds of code, such as DX or RX, that each anchor without a prefix took in."""
        kinds: dict[str, set[str]] = defaultdict(set)
        of_unknown_kind = set()
        for code, stripped in self._trained_codes.items():
            stated = self.split(code)[0] or stripped
            for anchor in self.anchors_of(code, stated):
                kinds[anchor] |= _kinds(stated)
                if not _kinds(stated) or self.split(anchor)[0]:
                    of_unknown_kind.add(anchor)
        return {anchor: found for anchor, found in kinds.items() if anchor not in of_unknown_kind}

    def differ(self, first: Vocabularies, second: Vocabularies) -> bool:
        """Whether these cannot be the vocabularies of the same code.

        The prefix of an arbitrary table says nothing about a vocabulary that training never saw.
        """
        if agree(first, second):
            return False
        both_standard = first <= STANDARD and second <= STANDARD
        return both_standard or (agree(first, self._trained) and agree(second, self._trained))

    def assumes_vocabulary(self, code: str) -> bool:
        """Whether an anchor takes in this bare code, although it may be of another vocabulary."""
        if not self.rules.shapes or self.split(code)[0]:
            return False
        found = [self.rules.shapes.get(name) for name in self.anchors_of(code)]
        return bool(found) and all(shapes and shapes.resemblance(code)[1] for shapes in found)

    def assumes_dot(self, code: str) -> bool:
        """Whether an anchor takes in this code only if it is an ICD code that lacks its dot."""
        if self.rules.undotted_numbers != "probably_icd" or not may_be_non_icd(code):
            return False
        anchors = self._matches(code, NONE)
        return bool(anchors) and all("." in anchor.text for anchor in anchors)

    def _parse(self, name: str, as_pattern: bool) -> _Anchor:
        vocabularies, bare = self.split(name)
        if vocabularies == ICD9 and vocabularies_by_dot(bare.rstrip("*")) == ICD9_PROCEDURES:
            vocabularies |= ICD9_PROCEDURES
        text = self._fold(bare)
        if as_pattern:
            text = text[:-1]
        elif not self._case_sensitive:
            text = without_padding(text, keep_site=True)
        return _Anchor(name, vocabularies, text, as_pattern)

    def _fold(self, code: str) -> str:
        return code.strip() if self._case_sensitive else fold_code(code)

    def _matches(self, code: str, vocabularies: Vocabularies) -> list[_Anchor]:
        if not self._anchors:
            return []
        prefixed, bare = self.split(code)
        stated, text = prefixed or (vocabularies & self._prefixes), self._fold(bare)
        if not self.may_match(_key(text), bool(prefixed)):
            return []
        spellings = [text] if self._case_sensitive else list({text, without_padding(text)})

        def matching(index: Mapping[str, list[_Anchor]], lengths: list[int]) -> list[_Anchor]:
            keys = {*map(_key, spellings), *(_key(text)[:length] for length in lengths)}
            return [
                anchor
                for key in keys
                for anchor in index.get(key, ())
                if any(self._fits_spelling(anchor, spelling, stated) for spelling in spellings)
                and self._fits_vocabulary(anchor, text, stated)
            ]

        found = matching(self._anchors, self._pattern_lengths)
        if prefixed:
            found += self._patterns_of_prefix(self._fold(code.rpartition(":")[0]))
        if found and matching(self._ignored, []):
            return []
        return sorted(found, key=lambda a: (not a.is_pattern, len(a.text), len(a.name), a.name))

    def _patterns_of_prefix(self, prefix: str) -> list[_Anchor]:
        """Return patterns such as ICD10*. A single letter, as in R*, means the start of a code."""
        return [
            anchor
            for length in self._pattern_lengths
            if 1 < length <= len(prefix)
            for anchor in self._anchors.get(_key(prefix)[:length], ())
            if anchor.is_pattern and not anchor.vocabularies and prefix.startswith(anchor.text)
        ]

    def _fits_spelling(self, anchor: _Anchor, code: str, stated: Vocabularies) -> bool:
        if anchor.covers(code, anchor.text):
            return True
        if self._case_sensitive or ("." in anchor.text) == ("." in code):
            return False
        dotted, undotted = (code, anchor.text) if "." in code else (anchor.text, code)
        by_dot = vocabularies_by_dot(dotted)
        if not by_dot or not anchor.covers(_key(code), _key(anchor.text)):
            return False
        if by_dot == ICD9_PROCEDURES:  # without its dot, 42.80 would be the diagnosis 428.0
            named = anchor.vocabularies | (stated if undotted == code else NONE)
            is_procedure = bool(named & {"PX", "ICD9Proc"}) or "proc" in dotted
            return (
                is_procedure
                and not (stated and stated.isdisjoint(PROCEDURES))
                and (not code.isdigit() or len(code) < _MAX_ICD9_DIGITS)
            )
        if icd_category(code) is None or (code.isdigit() and len(code) > _MAX_ICD9_DIGITS):
            return False
        if (likely := likely_vocabularies(code, stated) & STANDARD) and not agree(by_dot, likely):
            return False
        return (
            bool(stated & STANDARD)
            or not may_be_non_icd(undotted)
            or self.rules.undotted_numbers != "not_icd"
        )

    def _fits_vocabulary(self, anchor: _Anchor, code: str, stated: Vocabularies) -> bool:
        wanted = anchor.vocabularies
        if stated and wanted:
            return not self.differ(wanted, likely_vocabularies(code, stated))
        if stated:
            return not (stated <= DRUGS_AND_LABS and vocabularies_by_dot(anchor.text))
        if shapes := self.rules.shapes.get(anchor.name):
            if shape_of(code) in shapes.own:
                return True
            if shape_of(code) in shapes.other or shapes.resemblance(code) == (False, True):
                return False
        if not wanted:
            return True
        if wanted & self._always_prefixed:
            return False
        likely = likely_vocabularies(code, NONE)
        can_conflict = wanted & ICD or (wanted & DRUGS_AND_LABS and likely & DIAGNOSES)
        return not (likely and can_conflict) or agree(wanted, likely)


def _key(text: str) -> str:
    return text.replace(".", "")


def _kinds(vocabularies: Vocabularies) -> set[str]:
    return set(map(kind_of, vocabularies)) & set(KIND_OF_VOCABULARY.values())
