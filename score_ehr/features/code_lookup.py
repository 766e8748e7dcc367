"""Find the columns of a model in which an input code is counted."""

from collections.abc import Collection, Mapping, Sequence

from model_core.diagnostics import WarningType
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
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
        aliases: CodeMap,
        exact: bool,
    ) -> None:
        """Index the model's codes, its code map and its aliases.

        Each of `patterns`, such as I50*, has a column that counts the matching codes that have no
        column of their own. With `exact`, an ICD code with a dot differs from one without.
        """
        self.model_columns = {code: (column,) for column, code in enumerate(codes)}
        self._patterns, self._ignored = patterns, set(map(fold_code, ignored))
        mapped = {
            source: tuple(
                j
                for target in targets
                for j in self.model_columns.get(target) or self._by_prefix(target)
            )
            for source, targets in code_map.items()
        }
        # The code map takes precedence, as it did in training.
        listed = self.model_columns | mapped
        self._listed: Spellings[Columns] = Spellings(listed)
        self._loose: list[Spellings[Columns]] = (
            [] if exact else [Spellings(mapped), Spellings(self.model_columns)]
        )
        self._aliases: Spellings[Columns] = Spellings({})
        aliased = {
            alias: tuple(j for target in targets for j in self.columns_of(target))
            for alias, targets in aliases.items()
        }
        self._aliases = Spellings(aliased)
        if not exact:
            self._loose.append(self._aliases)
        # The codes that count in exactly one column, for the fast path of single patients.
        self.single_columns = {
            code: columns[0] for code, columns in listed.items() if len(columns) == 1
        }
        self._code_map = code_map
        self._targets = {target for targets in code_map.values() for target in targets}
        # The targets of the code map that are also sources with other targets.
        self.ambiguous = {
            code for code in self._targets if list(code_map.get(code, [code])) != [code]
        }

    def columns_of(self, code: str) -> Columns:
        columns = self._listed.get(code)
        if columns is None:
            columns = self._aliases.get(code) or self._ignoring_dot(code)
        return self._by_prefix(code) if columns is None else columns

    def _ignoring_dot(self, code: str) -> Columns | None:
        """Look up an ICD code, ignoring whether it is written with a dot."""
        if self._ignored and fold_code(code) in self._ignored:
            return None
        matches = (spellings.get_other_dot_form(code) for spellings in self._loose)
        return next((columns for columns in matches if columns is not None), None)

    def _by_prefix(self, code: str) -> Columns:
        if not self._patterns or fold_code(code) in self._ignored:
            return ()
        return next(
            (
                self.model_columns[pattern]
                for pattern in self._patterns
                if starts_with(code, pattern)
            ),
            (),
        )

    def ambiguity_warnings(self, codes: Collection[str]) -> dict[WarningType, str]:
        """Return warning messages about ambiguous codes of one file or patient, by warning type."""
        messages: dict[WarningType, str] = {}
        undotted = [
            c
            for c in codes
            if may_be_non_icd(c) and self._listed.get(c) is None and self._ignoring_dot(c)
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

    def _possibly_mapped_already(self, codes: Collection[str]) -> list[str]:
        """Return the codes that the caller may already have put through the code map."""
        ambiguous = [code for code in codes if code in self.ambiguous]
        if not ambiguous or any(c in self._targets and c not in self._code_map for c in codes):
            return ambiguous
        if any(c in self._code_map and c not in self._targets for c in codes):
            return []
        # If a code maps to itself and its parent, already mapped input would include the parent.
        return [code for code in ambiguous if code not in self._code_map[code]]
