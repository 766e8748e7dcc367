"""Read a list of codes, in the forms in which such lists are published."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import pyarrow as pa

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.cells import BOOLEAN_WORDS, MAX_NAME_LENGTH, MISSING_NAMES
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import PARQUET, ZIP, InputFile, open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import HEADER_SEARCH_ROWS, trim
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.sas_stata_spss import statistical_format
from score_ehr.io.text_encoding import TextFile
from score_ehr.spelling import fold_column
from score_ehr.vocabularies import (
    KIND_OF_VOCABULARY,
    VOCABULARY_COLUMN_NAMES,
    parse_vocabulary_cell,
)

ROLE = "anchors_file"
MAX_CODES = 5000
_MAX_ROWS, _MAX_CHARACTERS = 100_000, 16 * 2**20
_CODE_COLUMNS = ("code", "codes", "conceptcode", "anchor", "anchors")
_OTHER_CODE_COLUMN = re.compile(r"[a-z\d]*code(s|id)?|icd|dx|read(v?[23])?|ctv3(id)?|opcs4?")
_VOCABULARY_COLUMNS = (*map(fold_column, VOCABULARY_COLUMN_NAMES), "codingsystem", "terminology")
_EXCLUSION_COLUMNS = ("exclude", "excluded", "isexcluded")
_FILLER_WORDS = re.compile(r"(?i)codes?|diagnos[ei]s|dx|concept|id$")
_CODE = re.compile(r"\S*\d\S*")
# Papers write 428.x or 428.2x, and SQL writes I50%, for all codes that start in this way.
_WILDCARD = re.compile(r"(?<=\d)\.[xX]{1,2}$|(?<=\d\d\d\.\d)[xX]$|(?<=\.\d)x$|%$")
# Such as `LAB:crp:high` or `LAB:hba1c >= 48 mmol/mol`, but not `P07.1 Birth weight < 1500 g`.
_LAB_ANCHOR = re.compile(
    r"(?i)(lab:[^<>]+?|[^\s<>]+?)(:(high|low|positive)|\s*([<>]=?|[≤≥])\s*[-+.]?\d[^<>=]*)"
)

Row = list[str]


def read_code_list(file: File, context: ReadContext) -> list[str]:
    """Return the distinct codes and patterns of a list, in order.

    Where the list gives a code's vocabulary, the code is returned as VOCABULARY:code.
    """
    with open_single(file, ROLE, context.limits) as source:
        head = source.head(32)
        is_text = head[:4] not in (PARQUET, ZIP) and not statistical_format(head)
        all_rows = _text_rows(source, context) if is_text else _table_rows(source, context)
        rows = list(islice(filter(any, all_rows), _MAX_ROWS + 1))
        if len(rows) > _MAX_ROWS:
            raise source.error(f"it has more than {_MAX_ROWS:,} rows.")
        codes = list(dict.fromkeys(_codes(rows, source)))
        if not codes:
            raise source.error("it lists no code.")
        if len(codes) > MAX_CODES:
            raise source.error(
                f"it lists {len(codes):,} codes, and the limit is {MAX_CODES:,}. A pattern such "
                "as I50* can stand for many codes."
            )
        if any(len(code) > MAX_NAME_LENGTH or not code.isprintable() for code in codes):
            raise source.error(
                "one of its codes is too long or contains a line break. Check for an unclosed "
                "quotation mark."
            )
    return codes


def _text_rows(file: InputFile, context: ReadContext) -> Iterator[Row]:
    """Yield the rows of a text file. Unlike those of a table, they may differ in length."""
    text_file = TextFile(file, context)
    with text_file.open() as stream:
        text = text_file.decoded(stream.read(_MAX_CHARACTERS + 1))
    if len(text) > _MAX_CHARACTERS:
        raise file.error("it is too large to be a list of codes.")
    if text.lstrip().startswith(("{", "<")):
        raise file.error("it looks like JSON or markup. Save the codes as text, CSV or xlsx.")
    lines = [line for line in text.splitlines(True) if not line.lstrip().startswith(("#", "sep="))]
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[:HEADER_SEARCH_ROWS]]
    delimiter = max("\t;|,", key=lambda mark: sum(mark in line for line in sample))
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            yield [trim(cell).strip("'\"[]") for cell in row]
    except csv.Error:
        raise file.error("a cell is too long. Check for an unclosed quotation mark.") from None


def _table_rows(file: InputFile, context: ReadContext) -> Iterator[Row]:
    table = open_table(file, context)
    positions = [p for p in range(len(table.header)) if table.is_plain(p)]
    yield [table.header[p] for p in positions]
    for batch in table.batches(positions):
        columns = [batch.column(p).text.fill_null("") for p in positions]
        for position, column in zip(positions, columns, strict=True):
            is_number = pa.types.is_floating(batch.cells[position].type)
            if is_number and column.str.contains(r"^\d{1,3}\.\d\d?$").any():
                context.warn(
                    CohortWarning.numeric_codes,
                    "The list's codes are stored as numbers, so 428.0 has become 428 and 250.10 "
                    "has become 250.1. Store them as text.",
                )
        yield from map(list, zip(*columns, strict=True))


def _codes(rows: list[Row], file: InputFile) -> Iterator[str]:
    for number, row in enumerate(rows[:HEADER_SEARCH_ROWS]):
        # A row such as `ICD10, I50.9` gives a code's vocabulary, and is not a header.
        if any(map(_is_code, row)):
            break
        if columns := _code_columns(row, file):
            return _codes_under_header(row, columns, rows[number + 1 :])
    lab_rows = [row for row in rows if _lab_anchors(row)]
    other_rows = [row for row in rows if not _lab_anchors(row)]
    return chain(_codes_without_header(other_rows), *map(_codes_of_row, lab_rows))


def _lab_anchors(row: Row) -> list[str]:
    """Beside other cells, a lab anchor needs a prefix, because `BMI>30` may describe a code."""
    is_alone = sum(map(bool, row)) == 1
    return [cell for cell in row if (is_alone or ":" in cell) and _LAB_ANCHOR.fullmatch(cell)]


def _codes_without_header(rows: list[Row]) -> Iterator[str]:
    with_codes = [row for row in rows if any(map(_is_code, " ".join(row).split()))]
    if 2 * len(with_codes) < len(rows):  # the codes are words, such as the targets of a code map
        return filter(None, chain.from_iterable(rows))
    first = rows.index(with_codes[0]) if with_codes else 0  # any earlier row is a title or header
    return chain.from_iterable(map(_codes_of_row, rows[first:]))


def _code_columns(header: Row, file: InputFile) -> list[int]:
    names = [fold_column(name) for name in header]
    if usual := [names.index(name) for name in _CODE_COLUMNS if name in names]:
        return usual[:1]
    if by_vocabulary := [p for p, name in enumerate(header) if _vocabulary(name)]:
        return by_vocabulary
    if not any(header[1:]) and " " in header[0]:  # a title, such as `Asthma codes`
        return []
    others = [p for p, name in enumerate(names) if _OTHER_CODE_COLUMN.fullmatch(name)]
    if len(others) > 1:
        raise file.error(
            f"several columns may hold the codes: {format_examples(header[p] for p in others)}. "
            "Name one of them `code`."
        )
    return others


def _codes_under_header(header: Row, columns: list[int], rows: list[Row]) -> Iterator[str]:
    names = [fold_column(name) for name in header]
    for row in rows:
        cells = dict(zip(names, row, strict=False))
        exclusions = (cells.get(name, "").lower() for name in _EXCLUSION_COLUMNS)
        if row == header or any(cell == "1" or BOOLEAN_WORDS.get(cell) for cell in exclusions):
            continue
        named = (_vocabulary_or_kind(cells[name]) for name in _VOCABULARY_COLUMNS if name in cells)
        vocabulary = next(filter(None, named), None)
        for column in columns:
            # Under a header of one column, a row is a list or a code with its description.
            cell_list = row if len(header) == 1 else row[column : column + 1]
            found = _codes_of_row(cell_list)
            yield from _qualified(found, vocabulary or _vocabulary(header[column]))


def _vocabulary_or_kind(cell: str) -> str | None:
    """A vocabulary column may also hold the prefix of a raw table, such as DX or RX."""
    return cell.upper() if cell.upper() in KIND_OF_VOCABULARY.values() else _vocabulary(cell)


def _codes_of_row(row: Row) -> Iterator[str]:
    """Yield a row's codes: all of them, or only the first if the row also describes it."""
    cells = [cell for cell in row if cell and cell not in MISSING_NAMES]
    if anchors := _lab_anchors(cells):
        rest = [cell for cell in cells if cell not in anchors and _is_code(cell)]
        return chain(anchors, _codes_of_row(rest))
    words = [word.strip("'\"():") for cell in cells for word in re.split(r"[\s,;|]+", cell)]
    words = [word for word in words if word not in ("", "and", "or")]
    codes = list(filter(_is_code, words))
    if not codes:
        return iter(cells[:1])
    # Beside a longer code, a small number is a row number, a flag or an ICD revision.
    longer = [code for code in codes if len(code) > 2 or not code.isdigit()]
    if len(longer) == 1 and (len(words) == 2 or not all(map(str.isdigit, words))):
        codes = longer
    others = [word for word in words if word not in codes]
    labels = [*cells[1:], *([] if words[0].isdigit() else words[:1])]
    vocabulary = next(
        filter(None, (_vocabulary(cell) for cell in labels if cell not in codes)), None
    )
    if any(not word.isdigit() and not _vocabulary(word) for word in others):
        whole_cells = [cell for cell in cells if cell in codes]
        if words[0] not in codes and not whole_cells:  # a name that has a number in it
            return iter(cells[:1])
        codes = codes[:1] if words[0] in codes else whole_cells[:1]
    return _qualified((_WILDCARD.sub("*", code) for code in codes), vocabulary)


def _qualified(codes: Iterable[str], vocabulary: str | None) -> Iterator[str]:
    return (f"{vocabulary}:{code}" if vocabulary and ":" not in code else code for code in codes)


def _is_code(word: str) -> bool:
    """Whether this is one word with a digit, and not a name such as ICD10 or read_2."""
    is_name = not word.isdigit() and (
        _vocabulary(word) or _OTHER_CODE_COLUMN.fullmatch(fold_column(word))
    )
    return bool(_CODE.fullmatch(word)) and not is_name


def _vocabulary(text: str) -> str | None:
    """Return the vocabulary that a cell or a header such as `ICD-10 code` names."""
    if ":" in text.rstrip(":") and not text.startswith(("http", "urn:")):
        return None
    name = parse_vocabulary_cell(text)
    return name or parse_vocabulary_cell(_FILLER_WORDS.sub("", text).rstrip(":"))
