"""Pre-trained code embeddings: a table either way round, word2vec text, or Parquet vectors."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.errors import format_examples, quote
from score_ehr.io.cells import CellOrigin, Column, to_numbers, why_no_number
from score_ehr.io.cohort_files import File
from score_ehr.io.context import FileDescription, ReadContext
from score_ehr.io.input_files import PARQUET, ZIP, InputFile, open_single
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.io.tables.formats import open_table
from score_ehr.io.text_encoding import TextFile
from score_ehr.spelling import ROW_NUMBERS, Spellings, fold_code

MAX_DIMENSIONS = 4096
_NUMBER = re.compile(r"[+−-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NO_DIMENSION = re.compile(r"(?i)(.*[_ .])?(id|count|freq(uency)?)|(concept|item|row)id|n")
Vectors = Iterator[tuple[str, NDArray[np.float64]]]


def read_embeddings(path: File, codes: Sequence[str], context: ReadContext) -> NDArray[np.float64]:
    """A row for each of the codes, NaN where the file has none. Other codes' rows are not kept."""
    wanted = _Wanted(codes)
    found: dict[str, NDArray[np.float64]] = {}
    with open_single(path, "embeddings", context.limits) as source:
        for code, vector in _vectors(source, wanted, context):
            if not 0 < len(vector) <= MAX_DIMENSIONS:
                raise source.error(f"vectors must have 1 to {MAX_DIMENSIONS:,} dimensions.")
            if not np.array_equal(found.setdefault(code, vector), vector):
                raise source.error(f"it has two different vectors for {quote(code)}.")
        if len({len(vector) for vector in found.values()}) > 1:
            raise source.error("its vectors differ in length.")
        spellings = list(map(Spellings.of(found).get, codes))
        if not any(spellings):
            raise source.error(
                f"it has no code in common with the cohort. It has "
                f"{format_examples(wanted.first_seen)}; "
                f"the cohort has {format_examples(codes[:5])}."
            )
    absent = np.full_like(next(iter(found.values())), np.nan)
    return np.array([absent if code is None else found[code] for code in spellings])


class _Wanted:
    def __init__(self, codes: Sequence[str]) -> None:
        self._folded = set(map(fold_code, codes))
        self.first_seen: list[str] = []

    def among(self, codes: Sequence[str | None]) -> list[int]:
        return [i for i, code in enumerate(codes) if code and fold_code(code) in self._folded]

    def see(self, codes: Sequence[str | None]) -> None:
        self.first_seen += [code for code in codes[:5] if code][: 5 - len(self.first_seen)]


def _vectors(source: InputFile, wanted: _Wanted, context: ReadContext) -> Vectors:
    if source.head(4) not in (PARQUET, ZIP):
        text = TextFile(source, context)
        with text.open() as stream:
            lines = (text.decoded(line).split() for line in text.lines(stream))
            numbered = ((row, words) for row, words in enumerate(lines, 1) if words)
            first = list(islice(numbered, 2))
            if first and _is_word2vec([words for _, words in first]):
                yield from _word2vec(chain(first, numbered), wanted, source)
                context.log.files[source.role] = FileDescription(
                    role=source.role,
                    format="word2vec",
                    encoding=text.encoding,
                    delimiter=" ",
                    header_row=None,
                )
                return
    yield from _table_vectors(open_table(source, context), wanted)


def _is_size_line(words: list[str]) -> bool:
    return len(words) == 2 and all(word.isascii() and word.isdigit() for word in words)


def _is_word2vec(lines: list[list[str]]) -> bool:
    """With the line that gives the size, or without it as GloVe writes."""
    first = lines[0]
    if len(first) > 1 and all(re.fullmatch(r"-?\d+\.\d+([eE].\d+)?", w) for w in first[1:]):
        return not first[0].endswith((",", ";"))
    return _is_size_line(first)


def _word2vec(
    lines: Iterator[tuple[int, list[str]]], wanted: _Wanted, source: InputFile
) -> Vectors:
    origin = CellOrigin(source.role, source.part, decimal=".")
    first = next(lines)
    if _is_size_line(first[1]):
        expected, width = (int(word[:18]) for word in first[1])
    else:
        expected, width, lines = 0, len(first[1]) - 1, chain([first], lines)
    size = 0
    for row, words in lines:
        size += 1
        if len(words) <= width or any(map(_is_decimal, words[1 : len(words) - width])):
            raise origin.error(f"it has {len(words) - 1} numbers instead of {width}.", row)
        code = " ".join(words[: len(words) - width])
        wanted.see([code])
        if wanted.among([code]):
            cells = pl.Series(words[len(words) - width :], dtype=pl.String)
            yield code, _finite(Column(code, cells, np.full(width, row), origin))
    if size < expected:
        raise origin.error(f"it is cut short: {size:,} vectors of the {expected:,} it announces.")


def _is_decimal(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not cell.isdigit()


def _finite(column: Column) -> NDArray[np.float64]:
    numbers = to_numbers(column)
    column.refuse(numbers.is_null(), why_no_number)
    column.refuse(numbers.abs() > 1e15, "is too large for an embedding.")
    return numbers.to_numpy()


def _table_vectors(table: Table, wanted: _Wanted) -> Vectors:
    header = table.header
    if table.list_columns:
        yield from _listed_vectors(table, wanted)
        return
    first = table.peek(range(len(header)))
    if first is None:
        raise table.origin.error("it has a header but no rows.")
    # The codes are first, or follow the row numbers, or are last.
    places = [table.find("code"), *range(min(2, len(header))), len(header) - 1]
    matches = {
        p: len(wanted.among(first.column(p).text.to_list())) for p in places if p is not None
    }
    key = max(matches, key=lambda p: (matches[p], to_numbers(first.column(p)).is_null().all()))
    others = header[:key] + header[key + 1 :]
    headless = table.header_row is not None and any(map(_is_decimal, others))
    headless = headless and all(map(_NUMBER.fullmatch, others))
    in_header = [p for p in wanted.among(header) if not (headless and p == key and matches[key])]
    if matches[key] and others == list(map(str, range(len(others)))):  # pandas numbers them
        in_header, headless = [], False
    if len(in_header) > matches[key] + (headless and in_header == [key]):
        yield from _column_vectors(table, in_header)
        return
    if len(header) > MAX_DIMENSIONS or not to_numbers(first.column(key)).has_nulls():
        wanted.see([] if matches[key] or table.find("code") is not None else header)
    if headless and wanted.among([header[key]]):
        rows = np.full(len(others), table.header_row)
        yield header[key], _finite(Column(header[key], pl.Series(others), rows, table.origin))
    if len(header) <= 2 * MAX_DIMENSIONS:
        yield from _row_vectors(table, key, _dimensions(first, key), wanted)


def _dimensions(first: RowBatch, key: int) -> list[int]:
    """The columns of numbers: not the row numbers, nor an id or a description beside the code."""
    table, found = first.table, {}
    for position, name in enumerate(table.header):
        column = first.column(position)
        if position != key and name and column.text.str.contains(f"^{_NUMBER.pattern}$").any():
            found[position] = to_numbers(column)
    whole = {position for position, numbers in found.items() if (numbers % 1 == 0).all()}
    for position in whole:
        name, numbers = table.header[position], found[position]
        # Among fractions, whole numbers that are all different and large count something.
        stands_out = (
            len(whole) < len(found) and numbers.is_unique().all() and (numbers.abs() >= 100).any()
        )
        if stands_out or ROW_NUMBERS.fullmatch(name) or _NO_DIMENSION.fullmatch(name):
            table.why_unread[position] = "an id or a count, and no dimension"
    return [position for position in found if position not in table.why_unread]


def _column_vectors(table: Table, positions: list[int]) -> Vectors:
    """A column for each code."""
    parts: list[list[NDArray[np.float64]]] = []
    for batch in table.batches(positions):
        parts.append([_finite(batch.column(position)) for position in positions])
        if sum(len(part[0]) for part in parts) > MAX_DIMENSIONS:
            break
    for position, *pieces in zip(positions, *parts, strict=True):
        yield table.header[position], np.concatenate([[], *pieces])


def _row_vectors(table: Table, key: int, dimensions: list[int], wanted: _Wanted) -> Vectors:
    """A row for each code."""
    if not dimensions:
        raise table.origin.error("it needs a column of codes and then columns of numbers.")
    for batch in table.batches([key, *dimensions]):
        codes = batch.column(key).text.to_list()
        wanted.see(codes)
        if rows := wanted.among(codes):
            columns = [_finite(batch.column(p).take(np.array(rows))) for p in dimensions]
            yield from zip((codes[row] for row in rows), np.column_stack(columns), strict=True)


def _listed_vectors(table: Table, wanted: _Wanted) -> Vectors:
    """A row for each code, with its vector in one cell."""
    vectors = table.list_columns[0]
    others = [p for p, name in enumerate(table.header) if name and p not in table.list_columns]
    if not others:
        raise table.origin.error("it needs a column of codes beside the vectors.")
    key = table.find("code") or others[0]
    for batch in table.batches([key, vectors]):
        codes = batch.column(key).text.to_list()
        wanted.see(codes)
        for row in wanted.among(codes):
            cells = pl.Series(batch.cells[vectors][row].as_py() or [], dtype=pl.Float64)
            rows = np.full(len(cells), batch.rows[row])
            column = Column(table.header[vectors], cells.cast(pl.String), rows, table.origin)
            yield codes[row], _finite(column)
