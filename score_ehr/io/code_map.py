"""Read a code map: a many-to-many table from the cohort's codes to the model's codes."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import chain

from score_ehr.errors import format_examples
from score_ehr.io.cells import MISSING
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_table
from score_ehr.spelling import most_common_spellings
from score_ehr.vocabularies import VOCABULARY_COLUMN_NAMES, parse_vocabulary_cell

MAX_PAIRS = 2_000_000
_SOURCE_NAMES = ("source", "source_code", "from")
_TARGET_NAMES = ("target", "target_code", "to")
_ICD_NAMES = ("icd9", "icd9cm", "icd10", "icd10cm")
_PUBLISHED_SOURCES = (*_ICD_NAMES, "icd", "icd_code", "icd_id", "code")
_PUBLISHED_TARGETS = ("phecode", "phecode_id", "ccs", "ccsr")


def read_code_map(path: File, context: ReadContext) -> dict[str, list[str]]:
    """Return the target codes of each source code.

    If the map gives a code's vocabulary, the code is also listed as VOCABULARY:code.
    """
    by_vocabulary: dict[str, dict[str | None, set[str]]] = defaultdict(lambda: defaultdict(set))
    with open_single(path, "code_map", context.limits) as file:
        for code, vocabulary, target in _pairs(open_table(file, context)):
            by_vocabulary[code][vocabulary].add(target)
        if not by_vocabulary:
            raise file.error("it does not map any code.")
    targets: dict[str, set[str]] = defaultdict(set)
    for code, vocabulary_targets in by_vocabulary.items():
        for vocabulary in filter(None, vocabulary_targets):
            targets[f"{vocabulary}:{code}"] |= vocabulary_targets[vocabulary]
        if None in vocabulary_targets or len(set(map(frozenset, vocabulary_targets.values()))) == 1:
            targets[code] |= vocabulary_targets.get(None) or next(iter(vocabulary_targets.values()))
    if not context.options.case_sensitive_codes:
        spelling = most_common_spellings(Counter(chain.from_iterable(targets.values())))
        for code, code_targets in targets.items():
            targets[code] = {spelling[target] for target in code_targets}
    return {code: sorted(targets[code]) for code in sorted(targets)}


def _pairs(table: Table) -> Iterator[tuple[str, str | None, str]]:
    """Yield the source code, its vocabulary (or None) and the target code of each row."""
    source_column, target_column = _find_code_columns(table)
    version = table.find(*VOCABULARY_COLUMN_NAMES) if len(table.header) > 2 else None
    header_vocabulary = (
        parse_vocabulary_cell(table.header[source_column])
        if source_column == table.find(*_ICD_NAMES)
        else None
    )
    # If both cells of the first row contain digits, it is a pair of codes and not a header.
    if (
        table.header_row
        and not header_vocabulary
        and all(_looks_like_code(table.header[p]) for p in (source_column, target_column))
    ):
        yield table.header[source_column], None, table.header[target_column]
    n_pairs, parse_vocabulary = 0, cache(parse_vocabulary_cell)
    for batch in table.batches([source_column, target_column, version]):
        n_pairs += len(batch.rows)
        if n_pairs > MAX_PAIRS:
            raise table.file.error(f"it has more than {MAX_PAIRS:,} rows.")
        sources = batch.column(source_column).names("source code")
        batch.column(target_column).check_names("target code")
        versions = [None] * len(sources) if version is None else batch.column(version).text
        for code, cell, target in zip(
            sources, versions, batch.column(target_column).text, strict=True
        ):
            if target is not None and target.lower() not in MISSING:
                if ":" in code:  # it already names its vocabulary
                    yield code, None, target
                else:
                    yield code, parse_vocabulary(cell) if cell else header_vocabulary, target


def _looks_like_code(cell: str) -> bool:
    return any(character.isdigit() for character in cell)


def _find_code_columns(table: Table) -> tuple[int, int]:
    named_columns = [position for position, name in enumerate(table.header) if name]
    source_column, target_column = table.find(*_SOURCE_NAMES), table.find(*_TARGET_NAMES)
    if len(named_columns) > 2:
        source_column = table.find(*_SOURCE_NAMES, *_PUBLISHED_SOURCES)
        target_column = table.find(*_TARGET_NAMES, *_PUBLISHED_TARGETS)
    if source_column is not None and target_column is not None:
        return source_column, target_column
    if len(named_columns) != 2:
        raise table.origin.error(
            f"its columns are {format_examples(table.header)}. It needs exactly two columns "
            "(the cohort's code, then the model's code), or columns named `source` and `target`."
        )
    first, second = named_columns
    # One name is enough to show that the order is reversed.
    return (second, first) if source_column == second or target_column == first else (first, second)
