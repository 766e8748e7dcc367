"""A code map: the callers' codes in one column, the model's in another, many to many."""

from collections import Counter, defaultdict
from itertools import chain

from score_ehr.cohort.cells import MISSING
from score_ehr.cohort.errors import some
from score_ehr.cohort.files import File
from score_ehr.cohort.records import Reading
from score_ehr.cohort.tables import Table, open_single, open_table
from score_ehr.spelling import commonest_spellings

MAX_PAIRS = 2_000_000
_SOURCE_NAMES = ("source", "source_code", "from")
_TARGET_NAMES = ("target", "target_code", "to")


def read_code_map(path: File, reading: Reading) -> dict[str, list[str]]:
    targets = defaultdict(set)
    with open_single(path, "code_map", reading.limits) as source:
        table = open_table(source, reading)
        left, right = _source_and_target(table)
        # A header names things; a first row with digits on both sides is already a pair.
        if table.header_row and all(_is_a_code(table.header[p]) for p in (left, right)):
            targets[table.header[left]].add(table.header[right])
        pairs = 0
        for batch in table.batches([left, right]):
            pairs += len(batch.rows)
            if pairs > MAX_PAIRS:
                raise source.error(f"it has more than {MAX_PAIRS:,} rows.")
            sources = batch.column(left).names("source code")
            batch.column(right).check_names("target code")
            for code, target in zip(sources, batch.column(right).text, strict=True):
                if target is not None and target.lower() not in MISSING:
                    targets[code].add(target)
        if not targets:
            raise source.error("it maps no code.")
    if not reading.options.case_sensitive_codes:
        spelling = commonest_spellings(Counter(chain.from_iterable(targets.values())))
        for code, found in targets.items():
            targets[code] = {spelling[target] for target in found}
    return {code: sorted(targets[code]) for code in sorted(targets)}


def _is_a_code(cell: str) -> bool:
    return any(character.isdigit() for character in cell)


def _source_and_target(table: Table) -> tuple[int, int]:
    left, right = table.find(*_SOURCE_NAMES), table.find(*_TARGET_NAMES)
    if left is not None and right is not None:
        return left, right
    named = [position for position, name in enumerate(table.header) if name]
    if len(named) != 2:
        raise table.origin.error(
            f"its columns are {some(table.header)}. Give it two, the callers' code and then the "
            "model's, or name those two `source` and `target`."
        )
    return named[0], named[1]
