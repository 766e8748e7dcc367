"""Find the columns of a model in which an input code is counted."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain

from model_core.diagnostics import WarningType
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.anchor_matching import AnchorMatcher, AnchorRules, anchor_stand_ins
from score_ehr.features.code_vocabularies import NONE, Vocabularies, stripped_vocabularies
from score_ehr.spelling import Spellings, fold_code, may_be_non_icd, starts_with

CodeMap = Mapping[str, Sequence[str]]
Columns = tuple[int, ...]


class CodeLookup:
    def __init__(
        self,
        codes: Sequence[str],
        code_map: CodeMap,
        patterns: Sequence[str],
        ignored: Sequence[str],
        counting: CountingRules,
        anchor_rules: AnchorRules | None,
        exact: bool,
    ) -> None:
        """Index the model's codes, its code map and its aliases.

        Each of `patterns`, such as I50*, has a column that counts the matching codes that have no
        column of their own. With `exact`, an ICD code with a dot differs from one without. Model
        formats 1 and 2 have no `anchor_rules`, and match a pattern by its spelling alone.
        """
        self.model_columns = {code: (column,) for column, code in enumerate(codes)}
        self._patterns, self._ignored = patterns, set(map(fold_code, ignored))
        self._targets = set(chain.from_iterable(code_map.values()))
        self._reads_padding = counting.version >= 2
        case_sensitive = exact and counting.version >= 2
        own_codes = [code for code in codes if code not in self._targets] if anchor_rules else []
        stripped = stripped_vocabularies(own_codes, counting.aliases)
        self._vocabularies: dict[Columns, Vocabularies] = {
            self.model_columns[code]: found for code, found in stripped.items()
        }
        self._anchors: AnchorMatcher | None = None
        if anchor_rules is not None:
            trained = {code: stripped.get(code, NONE) for code in own_codes if code not in patterns}
            self._anchors = AnchorMatcher(
                anchor_rules.columns, anchor_rules, ignored, exact, trained
            )
        by_target = {t: self.model_columns.get(t) or self._by_anchor(t) for t in self._targets}
        mapped = {
            source: tuple(j for target in targets for j in by_target[target])
            for source, targets in code_map.items()
        }
        # The code map takes precedence, as it did in training.
        listed = self.model_columns | mapped
        self._listed: Spellings[Columns] = Spellings(listed, case_sensitive)
        self._loose: list[Spellings[Columns]] = (
            [] if exact else [Spellings(mapped), Spellings(self.model_columns)]
        )
        self._aliases: Spellings[Columns] = Spellings({})
        aliased = {
            alias: tuple(j for target in targets for j in self.columns_of(target))
            for alias, targets in counting.aliases.items()
        }
        self._aliases = Spellings(aliased, case_sensitive)
        if not exact:
            self._loose.append(self._aliases)
        # The standard concepts of OMOP to which the anchors' source concepts were mapped.
        self._stand_ins = anchor_stand_ins(counting.aliases) if anchor_rules else set()
        # The codes that count in exactly one column, for the fast path of single patients.
        self.single_columns = {
            code: columns[0]
            for code, columns in listed.items()
            if len(columns) == 1 and code not in self._stand_ins
        }
        self._code_map = code_map
        # The targets of the code map that are also sources with other targets.
        self.ambiguous = {
            code for code in self._targets if list(code_map.get(code, [code])) != [code]
        }

    def columns_of(self, code: str, vocabularies: Vocabularies = NONE) -> Columns:
        """`vocabularies` are those of a code that its source has named without a prefix."""
        columns = self._listed.get(code)
        if columns is None:
            columns = self._aliases.get(code) or self._ignoring_dot(code)
            if columns and vocabularies and self._is_of_other_vocabulary(columns, vocabularies):
                columns = None
        return self._by_anchor(code, vocabularies) if columns is None else columns

    def is_known(self, code: str) -> bool:
        """Whether a source should pass on a code under this name.

        That is so if the code is counted. It is also so if the code would be mistaken for one of
        another vocabulary without its prefix, as the drug RX:4281 would be by the anchor DX:428*.
        """
        if self.columns_of(code):
            return True
        if self._anchors is None:
            return False
        vocabularies, bare = self._anchors.split(code)
        if not vocabularies or not (columns := self.columns_of(bare)):
            return False
        return not self.columns_of(bare, vocabularies) or self._is_of_other_vocabulary(
            columns, vocabularies
        )

    def _is_of_other_vocabulary(self, columns: Columns, vocabularies: Vocabularies) -> bool:
        trained = self._vocabularies.get(columns)
        return bool(trained and self._anchors and self._anchors.differ(trained, vocabularies))

    def _ignoring_dot(self, code: str) -> Columns | None:
        """Look up an ICD code, ignoring whether it is written with a dot or with padding."""
        if self._ignored and fold_code(code) in self._ignored:
            return None
        matches = chain(
            (spellings.get_other_dot_form(code) for spellings in self._loose),
            (spellings.get_other_padding(code) for spellings in self._loose if self._reads_padding),
        )
        return next((columns for columns in matches if columns is not None), None)

    def _by_anchor(self, code: str, vocabularies: Vocabularies = NONE) -> Columns:
        if self._anchors is not None:
            anchors = self._anchors.anchors_of_new_code(code, vocabularies)
            return self.model_columns[self._anchors.rules.columns[anchors[0]]] if anchors else ()
        if not self._patterns or fold_code(code) in self._ignored:
            return ()
        matches = (pattern for pattern in self._patterns if starts_with(code, pattern))
        return next(map(self.model_columns.__getitem__, matches), ())

    def ambiguity_warnings(self, codes: Collection[str]) -> dict[WarningType, str]:
        """Return warning messages about ambiguous codes of one file or patient, by warning type."""
        messages: dict[WarningType, str] = {}
        unlisted = [code for code in codes if self._listed.get(code) is None]
        undotted = [code for code in unlisted if may_be_non_icd(code) and self._ignoring_dot(code)]
        if self._anchors is not None:
            messages |= self._anchor_warnings(self._anchors, codes, unlisted)
            undotted += [
                code
                for code in unlisted
                if self._anchors.assumes_dot(code) and not self._ignoring_dot(code)
            ]
        if undotted:
            messages[CohortWarning.undotted_codes] = (
                "These codes are counted as ICD codes without their dot: "
                f"{format_examples(undotted)}. "
                "If they are procedures or other codes, the counts are too high."
            )
        if ambiguous := self._possibly_mapped_already(codes):
            messages[CohortWarning.ambiguous_code_map] = (
                "These codes are on both sides of the code map, and were mapped: "
                f"{format_examples(ambiguous)}. "
                "If they had already been mapped, the score is wrong. Send the source codes."
            )
        return messages

    def _anchor_warnings(
        self, anchors: AnchorMatcher, codes: Collection[str], unlisted: list[str]
    ) -> dict[WarningType, str]:
        messages: dict[WarningType, str] = {}
        if doubtful := list(filter(anchors.assumes_vocabulary, unlisted)):
            messages[CohortWarning.ambiguous_anchor] = (
                f"These codes are counted in an anchor: {format_examples(doubtful)}. In training, "
                "another vocabulary had codes like them, so give each code with its vocabulary, "
                "as VOCABULARY:code."
            )
        stand_ins = [code for code in codes if code in self._stand_ins]
        if stand_ins and not any(map(anchors.anchors_of, codes)):
            messages[CohortWarning.anchor_misses_patients] = (
                f"These codes are not counted as anchors: {format_examples(stand_ins)}. In "
                "training, the anchors were source concepts that map to them. If the source codes "
                "were left out, the score is too low."
            )
        return messages

    def _possibly_mapped_already(self, codes: Collection[str]) -> list[str]:
        """Return the codes that the caller may already have put through the code map."""
        ambiguous = [code for code in codes if code in self.ambiguous]
        if not ambiguous or any(c in self._targets and c not in self._code_map for c in codes):
            return ambiguous
        if any(c in self._code_map and c not in self._targets for c in codes):
            return []
        # If a code maps to itself and its parent, already mapped input would include the parent.
        return [code for code in ambiguous if code not in self._code_map[code]]
