"""Apply a code map to the codes of a training cohort."""

from collections.abc import Sequence
from itertools import chain

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.features.code_lookup import CodeMap
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import Spellings, without_dot


def apply_code_map(
    codes: list[str], code_map: CodeMap, context: ReadContext
) -> list[Sequence[str]]:
    """Return the target codes for each of `codes`, and warn about those that are not mapped."""
    sources = Spellings(code_map, context.options.case_sensitive_codes)
    targets = set(chain.from_iterable(code_map.values()))
    matches = [sources.get(c) if c in targets else sources.get_loosely(c) for c in codes]
    _warn_about_spellings(codes, matches, sources, code_map, context)
    unmapped = [code for code, targets in zip(codes, matches, strict=True) if targets is None]
    drop = context.options.drop_unmapped
    context.account.use(ALL_FILES, "codes", len(codes) - len(unmapped), "converted by the code map")
    if drop:
        context.account.skip(ALL_FILES, "codes", unmapped, "not in the code map")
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
            "only at scoring. If that is not intended, swap the map's columns.",
        )
    elif unmapped:
        context.warn(
            CohortWarning.unmapped_codes,
            f"The code map does not list {len(unmapped):,} of {len(codes):,} codes, which are "
            f"{'dropped' if drop else 'kept as they are'}: {format_examples(unmapped)}.",
        )
    return [
        targets or (() if drop else (code,)) for code, targets in zip(codes, matches, strict=True)
    ]


def _warn_about_spellings(
    codes: list[str],
    matches: list[Sequence[str] | None],
    sources: Spellings,
    code_map: CodeMap,
    context: ReadContext,
) -> None:
    pairs = list(zip(codes, matches, strict=True))
    if undotted := [code for code, targets in pairs if targets and sources.get(code) is None]:
        context.warn(
            CohortWarning.undotted_codes,
            f"{len(undotted):,} codes match the code map once an ICD code's dot or padding is "
            f"ignored, and are mapped: {format_examples(undotted)}. If they are not ICD codes, "
            "set `case_sensitive_codes`.",
        )
    icd_sources = {
        without_dot(source.partition(":")[2])
        for source in code_map
        if source.startswith(("ICD9CM:", "ICD10CM:"))
    }
    if without_revision := [
        code for code, targets in pairs if targets is None and without_dot(code) in icd_sources
    ]:
        context.warn(
            CohortWarning.vocabulary_needed,
            "The code map lists these codes only with their ICD revision, so they are not mapped: "
            f"{format_examples(without_revision)}. Add a column 'icd_version' or "
            "'vocabulary_id' to the cohort.",
        )
