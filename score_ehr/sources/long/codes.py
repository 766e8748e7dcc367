"""The codes of a long table: which cells are none, and which spellings are one code."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import polars as pl
import pyarrow as pa

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.cells import NO_NAME, Column
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import RowBatch
from score_ehr.spelling import Spellings, commonest_spellings, fold_code, may_be_no_icd, without_dot
from score_ehr.vocabularies import OTHER_REVISION, revision_named

_SODIUM = "NA"
_NO_CODE = [*(name for name in NO_NAME if name != _SODIUM), "(null)", "(blank)", "-", "--", "?"]
_LIST_MARK = re.compile(r"\s*[,;|]\s*")
_LIKE_ICD = re.compile(r"[A-Z]\d\d(\.?\w{1,4})?|\d{3}\.\d\d?")
# Stands between a vocabulary and its code until all are read. No code can hold it.
_JOINT = "\n"


def code_column(batch: RowBatch, position: int, context: ReadContext) -> Column:
    codes = batch.column(position)
    codes.check_names("code")
    if pa.types.is_floating(batch.cells[position].type):
        context.warn(
            CohortWarning.numeric_codes,
            "The codes are stored as numbers, so 008.5 has become 8.5 and 250.10 has become "
            "250.1. If that matters, store them as text.",
        )
    return replace(codes, text=codes.text.replace(_NO_CODE, None))


def with_vocabulary(codes: pl.Series, versions: pl.Series) -> pl.Series:
    names = {cell: revision_named(cell) for cell in versions.drop_nulls().unique()}
    if not any(names.values()):
        return codes
    vocabularies = versions.replace_strict(names, default=None, return_dtype=pl.String)
    return (vocabularies + _JOINT + codes).fill_null(codes)


def resolve_codes(
    totals: Mapping[str, float], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The final name of each code, if any name changes, and the codes' other names."""
    names = {code: code for code in totals}
    aliases: dict[str, list[str]] = {}
    if any(_JOINT in code for code in totals):
        names, aliases = _tell_vocabularies_apart(list(totals), context)
    if context.is_training:
        renamed_totals: dict[str, float] = defaultdict(float)
        for code, total in totals.items():
            renamed_totals[names[code]] += total
        if _SODIUM in renamed_totals and _SODIUM not in context.options.ignore:
            context.warn(
                CohortWarning.na_code,
                "'NA' is counted as a code, because it may mean sodium. If it marks a missing "
                "code, "
                "list it in `ignore`.",
            )
        _note_lists(list(renamed_totals), context)
        if not context.options.case_sensitive_codes:
            spellings = _merge_spellings(renamed_totals, context)
            names = {code: spellings[name] for code, name in names.items()}
    has_changes = any(code != name for code, name in names.items())
    return names if has_changes else {}, aliases


def _note_lists(codes: list[str], context: ReadContext) -> None:
    """A name may hold a comma too, so each part must be a code in its own right."""
    known = set(codes)

    def is_list(cell: str) -> bool:
        parts = list(filter(None, _LIST_MARK.split(cell)))
        return len(parts) > 1 and all(part in known or _LIKE_ICD.fullmatch(part) for part in parts)

    if lists := list(filter(is_list, codes)):
        context.warn(
            CohortWarning.code_lists,
            f"{len(lists):,} codes look like lists of codes, and each list is counted as one code "
            "of its own. Give each code a row.",
        )


def _tell_vocabularies_apart(
    codes: list[str], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """A code stays as it is written, unless only its vocabulary says what it means."""
    in_map = Spellings(context.code_map)

    def is_listed(code: str) -> bool:
        if context.trained is not None:
            return context.trained.is_known(code)
        return in_map.get_loosely(code) is not None

    parts = {name: name.rpartition(_JOINT)[::2] for name in codes}
    vocabularies: dict[str, set[str]] = defaultdict(set)
    for vocabulary, code in parts.values():
        vocabularies[code] |= {vocabulary} - {""}
    names, aliases, mixed = {}, {}, set()
    for name, (vocabulary, code) in parts.items():
        qualified, other = f"{vocabulary}:{code}", OTHER_REVISION.get(vocabulary)
        names[name] = code
        if not vocabulary or ":" in code:
            continue
        if is_listed(qualified) or (other and is_listed(f"{other}:{code}")):
            names[name] = qualified
        elif len(vocabularies[code]) > 1:
            mixed.add(code)
            # A map or a model that has the bare code cannot tell the two apart.
            names[name] = code if is_listed(code) or not context.is_training else qualified
        else:
            aliases[qualified] = [code]
    if apart := sorted(code for code in mixed if context.is_training and not is_listed(code)):
        context.warn(
            CohortWarning.codes_split,
            f"These codes occur in several vocabularies, and are counted apart under names such "
            f"as {min(vocabularies[apart[0]])}:{apart[0]}: {format_examples(apart)}.",
        )
    if merged := sorted(filter(is_listed, mixed)):
        owner = "code map" if context.is_training else "model"
        context.warn(
            CohortWarning.vocabularies_mixed,
            f"These codes occur in several vocabularies, such as ICD-9 and ICD-10, but the {owner} "
            f"does not say which it means, so all count alike: {format_examples(merged)}.",
        )
    return names, aliases


def _merge_spellings(totals: Mapping[str, float], context: ReadContext) -> dict[str, str]:
    """Codes that differ only in case, spaces or an ICD code's dot become the commonest of them."""
    dotted = defaultdict(set)
    for code in (code for code in totals if "." in code):
        dotted[without_dot(code)].add(fold_code(code))

    def fold(code: str) -> str:
        bare = without_dot(code)
        return (
            bare if len(dotted.get(bare, ())) == 1 and not may_be_no_icd(bare) else fold_code(code)
        )

    spelling = commonest_spellings(totals, fold)
    if merged := [code for code, commonest in spelling.items() if commonest != code]:
        context.warn(
            CohortWarning.codes_merged,
            f"These codes are counted with others that differ only in case, spaces or a dot: "
            f"{format_examples(merged)}. If they are different codes, set `case_sensitive_codes`.",
        )
    if twins := [c for c in totals if may_be_no_icd(c) and fold_code(c) in dotted]:
        context.warn(
            CohortWarning.undotted_codes,
            f"These codes also occur with a dot: {format_examples(twins)}. They are counted "
            f"apart, since they "
            "may be procedures. If they are ICD codes, write them alike.",
        )
    return spelling
