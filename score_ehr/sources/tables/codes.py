"""Clean a table's codes: find missing ones, split lists, and decide which are the same code."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import polars as pl
import pyarrow as pa

from score_ehr.cohort.events import EventBatch
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.cells import MISSING_NAMES, Column, without
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch
from score_ehr.spelling import (
    Spellings,
    fold_code,
    may_be_non_icd,
    most_common_spellings,
    without_dot,
)
from score_ehr.vocabularies import (
    KIND_OF_VOCABULARY,
    OTHER_REVISION,
    VOCABULARIES,
    kind_of,
    parse_vocabulary_cell,
)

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
_LIST_PUNCTUATION = re.compile(r"[][{}()'\"]")
_ICD_PATTERN = re.compile(r"[A-Z]\d[\dA-Z](\.?[\dA-Z]{1,4})?|\d{3}(\.?\d\d?)?")
_ROUNDED_NUMBER = r"^\d([.,]\d{1,8})?[Ee]\+(1[1-9]|[2-9]\d)$"
_ANY_KIND = "SNOMED"  # it has diagnoses, procedures, drugs and tests
_PROCEDURE_VOCABULARY = {"ICD9CM": "ICD9Proc", "ICD10CM": "ICD10PCS"}
# Separates a vocabulary from its code until all rows are read. It cannot occur in a code.
_VOCABULARY_SEPARATOR = "\n"


def code_column(batch: RowBatch, position: int, context: ReadContext) -> Column:
    codes = batch.column(position)
    codes.check_names("code")
    if codes.text.str.contains("+", literal=True).any():
        codes.reject(
            codes.text.str.contains(_ROUNDED_NUMBER),
            "is a code that has been rounded, as a spreadsheet does, so different codes have "
            "become one. Export the codes again, as text.",
        )
    if pa.types.is_floating(batch.cells[position].type):
        context.warn(
            CohortWarning.numeric_codes,
            "The codes are stored as numbers, so 008.5 has become 8.5 and 250.10 has become "
            "250.1. If that matters, store them as text.",
        )
    return replace(codes, text=without(codes.text, codes.text.is_in(_MISSING_CODE_MARKERS)))


def with_vocabulary(codes: pl.Series, versions: pl.Series | None, prefix: str) -> pl.Series:
    """Join each code to its vocabulary, or else to the table's prefix, if there is one."""
    names = {}
    for cell in () if versions is None else versions.drop_nulls().unique():
        if name := parse_vocabulary_cell(cell):
            names[cell] = _PROCEDURE_VOCABULARY.get(name, name) if prefix == "PX" else name
    if versions is None or not names:
        return prefix + _VOCABULARY_SEPARATOR + codes if prefix else codes
    vocabularies = versions.replace_strict(names, default=prefix or None, return_dtype=pl.String)
    return (vocabularies + _VOCABULARY_SEPARATOR + codes).fill_null(codes)


def split_vocabulary(code: str) -> tuple[str, str]:
    """The inverse of `with_vocabulary`. The vocabulary is empty if there is none."""
    return code.rpartition(_VOCABULARY_SEPARATOR)[::2]


def split_cells(events: EventBatch, separator: str) -> EventBatch:
    """Make an event of each code in cells that list several."""
    assert events.code is not None
    parts = events.code.str.extract_groups(
        f"^(?<vocabulary>.*{_VOCABULARY_SEPARATOR})?(?<codes>.*)$"
    )
    listed = (
        parts.struct.unnest()
        .with_row_index("row")
        .with_columns(pl.col("codes").str.split(separator))
        .explode("codes")
        .with_columns(pl.col("codes").str.strip_chars())
        .filter(pl.col("codes") != "")
    )
    codes = listed["vocabulary"].fill_null("") + listed["codes"]
    events = replace(events.take(listed["row"].to_numpy()), code=codes)
    if events.value is None:
        return events
    # Nothing says which code of a list the value belongs to.
    return replace(events, value=events.value.set(listed["row"].is_duplicated(), None))


@dataclass(frozen=True)
class ResolvedCodes:
    new_names: dict[str, list[str]]  # for every code that was read; empty if none changes
    aliases: dict[str, list[str]]
    descriptions: dict[str, str]  # by final name


def resolve_codes(
    totals: Mapping[str, float],
    descriptions: Mapping[str, str],
    context: ReadContext,
    splits_lists: bool = True,
) -> ResolvedCodes:
    """Decide the final names of the codes that were read, given their total counts."""
    parts = _split_lists(totals, context) if splits_lists else {code: [code] for code in totals}
    names, aliases = _qualify_ambiguous_codes(list(dict.fromkeys(chain(*parts.values()))), context)
    if context.is_training:
        named_totals: dict[str, float] = defaultdict(float)
        for cell, total in totals.items():
            for code in parts[cell]:
                named_totals[names[code]] += total
        if _SODIUM in named_totals and _SODIUM not in context.options.ignore:
            context.warn(
                CohortWarning.na_code,
                "'NA' is counted as a code, because it may mean sodium. If it marks a missing "
                "code, list it in `ignore`.",
            )
        if not context.options.case_sensitive_codes:
            diagnoses = {
                name
                for code, name in names.items()
                if kind_of(split_vocabulary(code)[0]) in ("", "DX")
            }
            spellings = _merge_spellings(named_totals, diagnoses, context)
            names = {code: spellings[name] for code, name in names.items()}
            aliases = {
                alias: [spellings[code] for code in codes] for alias, codes in aliases.items()
            }
    new_names = {cell: [names[code] for code in codes] for cell, codes in parts.items()}
    has_changes = any(codes != [cell] for cell, codes in new_names.items())
    return ResolvedCodes(
        new_names if has_changes else {},
        aliases,
        {names[code]: text for code, text in descriptions.items() if code in names},
    )


def _split_lists(cells: Collection[str], context: ReadContext) -> dict[str, list[str]]:
    """The codes in each cell. A name may contain a comma, so each part must look like a code."""
    single_codes = {split_vocabulary(cell)[1] for cell in cells}
    is_known = context.trained.is_known if context.trained else context.code_map.__contains__

    def codes_in(text: str) -> list[str]:
        if text.isalnum() or is_known(text):
            return [text]
        bare = _LIST_PUNCTUATION.sub("", text).strip() if text[0] in "[{" else text
        words = [word for word in re.split(r"[\s,;|]+", bare) if word]
        if (len(words) > 1 or bare != text) and words and all(map(_ICD_PATTERN.fullmatch, words)):
            return words
        parts = [part for part in _LIST_SEPARATOR.split(bare) if part]
        are_codes = all(
            part in single_codes
            or is_known(part)
            or _ICD_PATTERN.fullmatch(part)
            or (part.isdigit() and len(part) > 3)
            for part in parts
        )
        return parts if parts and are_codes else [text]

    parts = {}
    for cell in cells:
        text = split_vocabulary(cell)[1]
        parts[cell] = [cell.removesuffix(text) + code for code in codes_in(text)]
    n_lists = sum(len(codes) > 1 for codes in parts.values())
    context.account.use(ALL_FILES, "codes", n_lists, "a list, counted as its separate codes")
    return parts


def _qualify_ambiguous_codes(
    codes: list[str], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Name each code, adding its vocabulary only where needed. Also return the aliases."""
    map_spellings = Spellings(context.code_map)

    def is_listed(code: str) -> bool:
        if context.trained is not None:
            return context.trained.is_known(code)
        return map_spellings.get_loosely(code) is not None

    parts = _with_specific_vocabularies({name: split_vocabulary(name) for name in codes})
    trained_kinds = _kinds_in_training(context)
    vocabularies: dict[str, set[str]] = defaultdict(set)
    for vocabulary, code in parts.values():
        vocabularies[code] |= {vocabulary} - {""}
    names, aliases, mixed = {}, {}, set()
    for name, (vocabulary, code) in parts.items():
        qualified, other_revision = f"{vocabulary}:{code}", OTHER_REVISION.get(vocabulary)
        names[name] = code
        if not vocabulary or ":" in code:
            continue
        # In training this code may have come from a table of another kind.
        kinds = trained_kinds.get(code, {_ANY_KIND})
        is_other_kind = vocabulary != _ANY_KIND and kinds.isdisjoint(
            {kind_of(vocabulary), _ANY_KIND}
        )
        is_other_revision = other_revision and is_listed(f"{other_revision}:{code}")
        if is_listed(qualified) or is_other_revision or is_other_kind:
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
            "These codes occur in several vocabularies or tables, and are counted separately "
            "under names "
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


def _with_specific_vocabularies(parts: dict[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    """A code with the prefix DX is the same as that code in ICD-10 elsewhere, and so on."""
    named: dict[str, set[str]] = defaultdict(set)
    for vocabulary, code in parts.values():
        if vocabulary in VOCABULARIES:
            named[code].add(vocabulary)
    specific = dict(parts)
    for name, (prefix, code) in parts.items():
        if prefix not in VOCABULARIES:
            fitting = [
                v for v in named.get(code, ()) if KIND_OF_VOCABULARY.get(v, prefix) == prefix
            ]
            if prefix and len(fitting) == 1:
                specific[name] = fitting[0], code
    return specific


def _kinds_in_training(context: ReadContext) -> dict[str, set[str]]:
    """The kinds, such as DX or RX, of each code that a trained model knows by its bare name."""
    kinds = defaultdict(set)
    if context.trained is not None and context.trained.counting.tables:
        for alias, codes in context.trained.counting.aliases.items():
            kinds[codes[0]].add(kind_of(alias.partition(":")[0]))
    return kinds


def _merge_spellings(
    totals: Mapping[str, float], diagnoses: set[str], context: ReadContext
) -> dict[str, str]:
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
    merged = [code for code, most_common in spelling.items() if most_common != code]
    if merged := [code for code in merged if not _is_description(code)]:
        context.warn(
            CohortWarning.codes_merged,
            "These codes are counted with others that differ only in case, spaces or a dot: "
            f"{format_examples(merged)}. If they are different codes, set `case_sensitive_codes`.",
        )
    if undotted := [
        c for c in totals if c in diagnoses and may_be_non_icd(c) and fold_code(c) in dotted
    ]:
        context.warn(
            CohortWarning.undotted_codes,
            f"These codes also occur with a dot: {format_examples(undotted)}. They are counted "
            "separately, because they may be procedures. If they are ICD codes, write them the "
            "same way.",
        )
    return spelling


def _is_description(code: str) -> bool:
    """Whether a code is written in words, whose case and spacing cannot change its meaning."""
    return bool(re.search(r"[A-Za-z]{6}", code.rpartition(":")[2])) or code.count(" ") > 1
