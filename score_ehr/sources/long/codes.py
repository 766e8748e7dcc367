"""Clean the codes of a long table: find missing codes, and merge spellings of the same code."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import polars as pl
import pyarrow as pa

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.cells import MISSING_NAMES, Column
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import RowBatch
from score_ehr.spelling import (
    Spellings,
    fold_code,
    may_be_non_icd,
    most_common_spellings,
    without_dot,
)
from score_ehr.vocabularies import OTHER_REVISION, parse_vocabulary_cell

_SODIUM = "NA"
_MISSING_CODE_MARKERS = [
    *(name for name in MISSING_NAMES if name != _SODIUM),
    "(null)",
    "(blank)",
    "-",
    "--",
    "?",
]
_LIST_SEPARATOR = re.compile(r"\s*[,;|]\s*")
_ICD_PATTERN = re.compile(r"[A-Z]\d\d(\.?\w{1,4})?|\d{3}\.\d\d?")
# Separates a vocabulary from its code until all rows are read. It cannot occur in a code.
_VOCABULARY_SEPARATOR = "\n"


def code_column(batch: RowBatch, position: int, context: ReadContext) -> Column:
    codes = batch.column(position)
    codes.check_names("code")
    if pa.types.is_floating(batch.cells[position].type):
        context.warn(
            CohortWarning.numeric_codes,
            "The codes are stored as numbers, so 008.5 has become 8.5 and 250.10 has become "
            "250.1. If that matters, store them as text.",
        )
    return replace(codes, text=codes.text.replace(_MISSING_CODE_MARKERS, None))


def with_vocabulary(codes: pl.Series, versions: pl.Series) -> pl.Series:
    names = {cell: parse_vocabulary_cell(cell) for cell in versions.drop_nulls().unique()}
    if not any(names.values()):
        return codes
    vocabularies = versions.replace_strict(names, default=None, return_dtype=pl.String)
    return (vocabularies + _VOCABULARY_SEPARATOR + codes).fill_null(codes)


def resolve_codes(
    totals: Mapping[str, float], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Return each code's final name (empty if no name changes), and the codes' aliases."""
    names = {code: code for code in totals}
    aliases: dict[str, list[str]] = {}
    if any(_VOCABULARY_SEPARATOR in code for code in totals):
        names, aliases = _qualify_ambiguous_codes(list(totals), context)
    if context.is_training:
        renamed_totals: dict[str, float] = defaultdict(float)
        for code, total in totals.items():
            renamed_totals[names[code]] += total
        if _SODIUM in renamed_totals and _SODIUM not in context.options.ignore:
            context.warn(
                CohortWarning.na_code,
                "'NA' is counted as a code, because it may mean sodium. If it marks a missing "
                "code, list it in `ignore`.",
            )
        _warn_of_code_lists(list(renamed_totals), context)
        if not context.options.case_sensitive_codes:
            spellings = _merge_spellings(renamed_totals, context)
            names = {code: spellings[name] for code, name in names.items()}
    has_changes = any(code != name for code, name in names.items())
    return names if has_changes else {}, aliases


def _warn_of_code_lists(codes: list[str], context: ReadContext) -> None:
    """Warn of cells that list several codes.

    A code's name may also contain a comma, so every part must itself look like a code.
    """
    known = set(codes)

    def is_list(cell: str) -> bool:
        parts = list(filter(None, _LIST_SEPARATOR.split(cell)))
        return len(parts) > 1 and all(
            part in known or _ICD_PATTERN.fullmatch(part) for part in parts
        )

    if lists := list(filter(is_list, codes)):
        context.warn(
            CohortWarning.code_lists,
            f"{len(lists):,} codes look like lists of codes, and each list is counted as a "
            "single code. Put each code in its own row.",
        )


def _qualify_ambiguous_codes(
    codes: list[str], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Name each code, adding its vocabulary only where needed. Also return the aliases."""
    map_spellings = Spellings(context.code_map)

    def is_listed(code: str) -> bool:
        if context.trained is not None:
            return context.trained.is_known(code)
        return map_spellings.get_loosely(code) is not None

    parts = {name: name.rpartition(_VOCABULARY_SEPARATOR)[::2] for name in codes}
    vocabularies: dict[str, set[str]] = defaultdict(set)
    for vocabulary, code in parts.values():
        vocabularies[code] |= {vocabulary} - {""}
    names, aliases, mixed = {}, {}, set()
    for name, (vocabulary, code) in parts.items():
        qualified, other_revision = f"{vocabulary}:{code}", OTHER_REVISION.get(vocabulary)
        names[name] = code
        if not vocabulary or ":" in code:
            continue
        if is_listed(qualified) or (other_revision and is_listed(f"{other_revision}:{code}")):
            names[name] = qualified
        elif len(vocabularies[code]) > 1:
            mixed.add(code)
            # A map or a model that has only the bare code cannot distinguish the vocabularies.
            names[name] = code if is_listed(code) or not context.is_training else qualified
        else:
            aliases[qualified] = [code]
    if split_codes := sorted(code for code in mixed if context.is_training and not is_listed(code)):
        context.warn(
            CohortWarning.codes_split,
            "These codes occur in several vocabularies, and are counted separately under names "
            f"such as {min(vocabularies[split_codes[0]])}:{split_codes[0]}: "
            f"{format_examples(split_codes)}.",
        )
    if merged := sorted(filter(is_listed, mixed)):
        owner = "code map" if context.is_training else "model"
        context.warn(
            CohortWarning.vocabularies_mixed,
            "These codes occur in several vocabularies, such as ICD-9 and ICD-10, but the "
            f"{owner} does not say which it means, so they are counted together: "
            f"{format_examples(merged)}.",
        )
    return names, aliases


def _merge_spellings(totals: Mapping[str, float], context: ReadContext) -> dict[str, str]:
    """Map codes that differ only in case, spaces or an ICD dot to their most common spelling."""
    dotted = defaultdict(set)
    for code in (code for code in totals if "." in code):
        dotted[without_dot(code)].add(fold_code(code))

    def fold(code: str) -> str:
        bare = without_dot(code)
        return (
            bare if len(dotted.get(bare, ())) == 1 and not may_be_non_icd(bare) else fold_code(code)
        )

    spelling = most_common_spellings(totals, fold)
    if merged := [code for code, most_common in spelling.items() if most_common != code]:
        context.warn(
            CohortWarning.codes_merged,
            "These codes are counted with others that differ only in case, spaces or a dot: "
            f"{format_examples(merged)}. If they are different codes, set `case_sensitive_codes`.",
        )
    if undotted := [c for c in totals if may_be_non_icd(c) and fold_code(c) in dotted]:
        context.warn(
            CohortWarning.undotted_codes,
            f"These codes also occur with a dot: {format_examples(undotted)}. They are counted "
            "separately, because they may be procedures. If they are ICD codes, write them the "
            "same way.",
        )
    return spelling
