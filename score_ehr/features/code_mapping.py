"""A training cohort's codes put through its code map."""

from collections.abc import Sequence
from itertools import chain

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.features.code_lookup import CodeMap
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext
from score_ehr.spelling import Spellings, without_dot


def mapped_codes(codes: list[str], code_map: CodeMap, context: ReadContext) -> list[Sequence[str]]:
    sources = Spellings(code_map)
    targets = set(chain.from_iterable(code_map.values()))
    exact = context.options.case_sensitive_codes
    found = [sources.get(c) if exact or c in targets else sources.get_loosely(c) for c in codes]
    _note_respelled(codes, found, sources, code_map, context)
    unmapped = [code for code, targets in zip(codes, found, strict=True) if targets is None]
    drop = context.options.drop_unmapped
    context.account.use(
        ALL_FILES, "codes", len(codes) - len(unmapped), "turned into the map's targets"
    )
    context.account.skip(ALL_FILES, "codes", unmapped * drop, "not in the code map")
    if len(unmapped) == len(codes):
        if drop or set(codes).isdisjoint(chain.from_iterable(code_map.values())):
            raise file_error(
                "code_map",
                f"it has no code in common with the cohort. It maps {format_examples(code_map)}; "
                f"the cohort has {format_examples(codes)}.",
            )
        context.warn(
            CohortWarning.code_map_unused,
            "The cohort holds the code map's targets and none of its sources, so the map applies "
            "only at scoring. If that is not meant, swap the map's columns.",
        )
    elif unmapped:
        context.warn(
            CohortWarning.unmapped_codes,
            f"The code map does not list {len(unmapped):,} of {len(codes):,} codes, which are "
            f"{'dropped' if drop else 'kept as they are'}: {format_examples(unmapped)}.",
        )
    return [
        targets or (() if drop else (code,)) for code, targets in zip(codes, found, strict=True)
    ]


def _note_respelled(
    codes: list[str],
    found: list[Sequence[str] | None],
    sources: Spellings,
    code_map: CodeMap,
    context: ReadContext,
) -> None:
    pairs = list(zip(codes, found, strict=True))
    if loose := [code for code, targets in pairs if targets and sources.get(code) is None]:
        context.warn(
            CohortWarning.undotted_codes,
            f"{len(loose):,} codes match the code map once an ICD code's dot is ignored, and are "
            f"mapped: {format_examples(loose)}. If they are other codes, set "
            f"`case_sensitive_codes`.",
        )
    listed = {
        without_dot(s.partition(":")[2]) for s in code_map if s.startswith(("ICD9CM:", "ICD10CM:"))
    }
    if unclear := [
        code for code, targets in pairs if targets is None and without_dot(code) in listed
    ]:
        context.warn(
            CohortWarning.vocabulary_needed,
            f"The code map has these codes only with their ICD revision: "
            f"{format_examples(unclear)}. They are "
            "not mapped. Give the cohort a column 'icd_version' or 'vocabulary_id'.",
        )
