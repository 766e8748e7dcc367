"""Which of a model's columns a caller's code counts in."""

from collections.abc import Collection, Mapping, Sequence

from model_core.diagnostics import WarningType
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.spelling import Spellings, fold_code, may_be_no_icd, starts_with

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
        """Each of `patterns`, such as I50*, is a code that stands for the unlisted ones like it.

        With `exact`, an ICD code's dot matters.
        """
        self.own = {code: (column,) for column, code in enumerate(codes)}
        self._patterns, self._ignored = patterns, set(map(fold_code, ignored))
        mapped = {
            source: tuple(
                j for target in targets for j in self.own.get(target) or self._by_prefix(target)
            )
            for source, targets in code_map.items()
        }
        # The map comes first, as it did in training.
        listed = self.own | mapped
        self._listed: Spellings[Columns] = Spellings(listed)
        self._loose: list[Spellings[Columns]] = (
            [] if exact else [Spellings(mapped), Spellings(self.own)]
        )
        self._aliases: Spellings[Columns] = Spellings({})
        aliased = {
            alias: tuple(j for target in targets for j in self.columns_of(target))
            for alias, targets in aliases.items()
        }
        self._aliases = Spellings(aliased)
        self._loose += [] if exact else [self._aliases]
        self.only_column = {code: to[0] for code, to in listed.items() if len(to) == 1}
        self._code_map = code_map
        self._targets = {target for targets in code_map.values() for target in targets}
        self.two_sided = {
            code for code in self._targets if list(code_map.get(code, [code])) != [code]
        }

    def columns_of(self, code: str) -> Columns:
        found = self._listed.get(code)
        if found is None:
            found = self._aliases.get(code) or self._across_dot(code)
        return self._by_prefix(code) if found is None else found

    def _across_dot(self, code: str) -> Columns | None:
        if self._ignored and fold_code(code) in self._ignored:
            return None
        found = (spellings.across_dot(code) for spellings in self._loose)
        return next((columns for columns in found if columns is not None), None)

    def _by_prefix(self, code: str) -> Columns:
        if not self._patterns or fold_code(code) in self._ignored:
            return ()
        return next((self.own[each] for each in self._patterns if starts_with(code, each)), ())

    def doubts(self, codes: Collection[str]) -> dict[WarningType, str]:
        """Warnings, by their codes, about how these codes of one file or patient are taken."""
        found: dict[WarningType, str] = {}
        guessed = [
            c
            for c in codes
            if may_be_no_icd(c) and self._listed.get(c) is None and self._across_dot(c)
        ]
        if guessed:
            found[CohortWarning.undotted_codes] = (
                f"These codes are counted as ICD codes without their dot: "
                f"{format_examples(guessed)}. If they "
                "are procedures or other codes, the counts are too high."
            )
        if two_sided := self._maybe_mapped(codes):
            found[CohortWarning.ambiguous_code_map] = (
                "These codes are on both sides of the code map, and were mapped: "
                f"{format_examples(two_sided)}. "
                "If they had been mapped already, the score is wrong: send the map's sources."
            )
        return found

    def _maybe_mapped(self, codes: Collection[str]) -> list[str]:
        two_sided = [code for code in codes if code in self.two_sided]
        if not two_sided or any(c in self._targets and c not in self._code_map for c in codes):
            return two_sided
        if any(c in self._code_map and c not in self._targets for c in codes):
            return []
        # A roll-up that keeps the code itself would have brought its parent along.
        return [code for code in two_sided if code not in self._code_map[code]]
