"""A code map: the callers' codes in one column, the model's in another, many to many."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import chain

from score_ehr.errors import format_examples
from score_ehr.io.cells import MISSING
from score_ehr.io.cohort_files import File
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import open_single
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_table
from score_ehr.spelling import commonest_spellings
from score_ehr.vocabularies import VERSION_NAMES, revision_named

MAX_PAIRS = 2_000_000
_SOURCE_NAMES = ("source", "source_code", "from")
_TARGET_NAMES = ("target", "target_code", "to")
_ICD_NAMES = ("icd9", "icd9cm", "icd10", "icd10cm")
_PUBLISHED_SOURCES = (*_ICD_NAMES, "icd", "icd_code", "icd_id", "code")
_PUBLISHED_TARGETS = ("phecode", "phecode_id", "ccs", "ccsr")


def read_code_map(path: File, context: ReadContext) -> dict[str, list[str]]:
    """Where the map names a code's vocabulary, the code is also listed as VOCABULARY:code."""
    by_vocabulary: dict[str, dict[str | None, set[str]]] = defaultdict(lambda: defaultdict(set))
    with open_single(path, "code_map", context.limits) as source:
        for code, vocabulary, target in _pairs(open_table(source, context)):
            by_vocabulary[code][vocabulary].add(target)
        if not by_vocabulary:
            raise source.error("it maps no code.")
    targets: dict[str, set[str]] = defaultdict(set)
    for code, meanings in by_vocabulary.items():
        for vocabulary in filter(None, meanings):
            targets[f"{vocabulary}:{code}"] |= meanings[vocabulary]
        if None in meanings or len(set(map(frozenset, meanings.values()))) == 1:
            targets[code] |= meanings.get(None) or next(iter(meanings.values()))
    if not context.options.case_sensitive_codes:
        spelling = commonest_spellings(Counter(chain.from_iterable(targets.values())))
        for code, found in targets.items():
            targets[code] = {spelling[target] for target in found}
    return {code: sorted(targets[code]) for code in sorted(targets)}


def _pairs(table: Table) -> Iterator[tuple[str, str | None, str]]:
    """Each source with its vocabulary, if the map names one, and a target."""
    left, right = _source_and_target(table)
    version = table.find(*VERSION_NAMES) if len(table.header) > 2 else None
    by_header = revision_named(table.header[left]) if left == table.find(*_ICD_NAMES) else None
    # A header names things; a first row with digits on both sides is already a pair.
    if (
        table.header_row
        and not by_header
        and all(_is_a_code(table.header[p]) for p in (left, right))
    ):
        yield table.header[left], None, table.header[right]
    pairs, named = 0, cache(revision_named)
    for batch in table.batches([left, right, version]):
        pairs += len(batch.rows)
        if pairs > MAX_PAIRS:
            raise table.source.error(f"it has more than {MAX_PAIRS:,} rows.")
        sources = batch.column(left).names("source code")
        batch.column(right).check_names("target code")
        versions = [None] * len(sources) if version is None else batch.column(version).text
        for code, cell, target in zip(sources, versions, batch.column(right).text, strict=True):
            if target is not None and target.lower() not in MISSING:
                yield code, None if ":" in code else named(cell) if cell else by_header, target


def _is_a_code(cell: str) -> bool:
    return any(character.isdigit() for character in cell)


def _source_and_target(table: Table) -> tuple[int, int]:
    named = [position for position, name in enumerate(table.header) if name]
    left, right = table.find(*_SOURCE_NAMES), table.find(*_TARGET_NAMES)
    if len(named) > 2:
        left = table.find(*_SOURCE_NAMES, *_PUBLISHED_SOURCES)
        right = table.find(*_TARGET_NAMES, *_PUBLISHED_TARGETS)
    if left is not None and right is not None:
        return left, right
    if len(named) != 2:
        raise table.origin.error(
            f"its columns are {format_examples(table.header)}. Give it two, the callers' code "
            f"and then the "
            "model's, or name those two `source` and `target`."
        )
    return named[0], named[1]
