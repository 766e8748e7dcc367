"""Pre-trained code embeddings: a table either way round, word2vec text, or Parquet vectors."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from app.cohort.cells import Column, Origin, to_numbers, why_no_number
from app.cohort.errors import quote, some
from app.cohort.records import FileDescription, Reading
from app.cohort.tables import PARQUET, ZIP, Source, Table, Text, open_single, open_table
from app.names import ROW_NUMBER_NAMES, Spellings, fold_code

MAX_DIMENSIONS = 4096
_NUMBER = re.compile(r"[+−-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
Vectors = Iterator[tuple[str, NDArray[np.float64]]]


def read_embeddings(path: Path, codes: Sequence[str], reading: Reading) -> NDArray[np.float64]:
    """A row for each of the codes, NaN where the file has none. Other codes' rows are not kept."""
    wanted = _Wanted(codes)
    found: dict[str, NDArray[np.float64]] = {}
    with open_single(path, "embeddings", reading.limits) as source:
        for code, vector in _vectors(source, wanted, reading):
            if not 0 < len(vector) <= MAX_DIMENSIONS:
                raise source.error(f"vectors must have 1 to {MAX_DIMENSIONS:,} dimensions.")
            if not np.array_equal(found.setdefault(code, vector), vector):
                raise source.error(f"it has two different vectors for {quote(code)}.")
        if len({len(vector) for vector in found.values()}) > 1:
            raise source.error("its vectors differ in length.")
        spellings = list(map(Spellings.of(found).get, codes))
        if not any(spellings):
            raise source.error(
                f"it has no code in common with the cohort. It has {some(wanted.first_seen)}; "
                f"the cohort has {some(codes[:5])}."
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


def _vectors(source: Source, wanted: _Wanted, reading: Reading) -> Vectors:
    if source.head(4) not in (PARQUET, ZIP):
        text = Text(source, reading)
        with text.open() as stream:
            lines = (text.decoded(line).split() for line in text.lines(stream))
            numbered = ((row, words) for row, words in enumerate(lines, 1) if words)
            first = list(islice(numbered, 2))
            if first and _is_word2vec([words for _, words in first]):
                yield from _word2vec(chain(first, numbered), wanted, source)
                reading.files[source.role] = FileDescription(
                    role=source.role,
                    format="word2vec",
                    encoding=text.encoding,
                    delimiter=" ",
                    header_row=None,
                )
                return
    yield from _table_vectors(open_table(source, reading), wanted)


def _is_size_line(words: list[str]) -> bool:
    return len(words) == 2 and all(word.isascii() and word.isdigit() for word in words)


def _is_word2vec(lines: list[list[str]]) -> bool:
    """With the line that gives the size, or without it as GloVe writes."""
    first = lines[0]
    if len(first) > 1 and all(re.fullmatch(r"-?\d+\.\d+([eE].\d+)?", w) for w in first[1:]):
        return not first[0].endswith((",", ";"))
    return _is_size_line(first)


def _word2vec(lines: Iterator[tuple[int, list[str]]], wanted: _Wanted, source: Source) -> Vectors:
    origin = Origin(source.role, source.part, decimal=".")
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
    first = None if table.list_columns else next(table.batches(range(min(2, len(header)))), None)
    key = 0
    if first is not None and len(header) > 2 and header[0] in ROW_NUMBER_NAMES:
        # Row numbers, or the codes as R's row names?
        rank = [len(wanted.among(first.column(p).text.to_list())) for p in (0, 1)]
        key = int(rank[1] > rank[0] or to_numbers(first.column(1)).is_null().all())
    in_header = wanted.among(header)
    in_rows = [] if first is None else wanted.among(first.column(key).text.to_list())
    headless = table.header_row is not None and any(map(_is_decimal, header[key + 1 :]))
    headless = headless and all(map(_NUMBER.fullmatch, header[key + 1 :]))
    if len(in_header) > len(in_rows) + (headless and 0 in in_header):
        yield from _column_vectors(table, in_header)
        return
    if headless and wanted.among(header[key : key + 1]):
        cells = pl.Series(header[key + 1 :], dtype=pl.String)
        rows = np.full(len(cells), table.header_row)
        yield header[key], _finite(Column(header[key], cells, rows, table.origin))
    yield from _row_vectors(table, key, wanted)


def _column_vectors(table: Table, positions: list[int]) -> Vectors:
    """A column for each code."""
    parts: list[list[NDArray[np.float64]]] = []
    for batch in table.batches(positions):
        parts.append([_finite(batch.column(position)) for position in positions])
        if sum(len(part[0]) for part in parts) > MAX_DIMENSIONS:
            break
    for position, *pieces in zip(positions, *parts, strict=True):
        yield table.header[position], np.concatenate([[], *pieces])


def _row_vectors(table: Table, key: int, wanted: _Wanted) -> Vectors:
    """A row for each code: a column for each dimension, or one column of lists."""
    if table.list_columns:
        values = table.list_columns[:1]
        key = table.find("code") or int(values == [0] and len(table.header) > 1)
    else:
        values = [p for p, name in enumerate(table.header) if p > key and name]
        values = [p for p in values if not re.fullmatch(r"(?i)name|description", table.header[p])]
    if not values or key in values:
        raise table.origin.error("it needs a column of codes and then columns of numbers.")
    for batch in table.batches([key, *values]):
        codes = batch.column(key).text.to_list()
        wanted.see(codes)
        rows = np.array(wanted.among(codes), dtype=np.int64)
        if table.list_columns:
            vectors = [_listed(batch.cells[values[0]][r], batch.rows[r], table) for r in rows]
        elif len(rows):
            vectors = list(np.column_stack([_finite(batch.column(p).take(rows)) for p in values]))
        else:
            continue
        yield from zip((codes[row] for row in rows), vectors, strict=True)


def _listed(cell: pa.Scalar, row: int, table: Table) -> NDArray[np.float64]:
    cells = pl.Series(cell.as_py() or [], dtype=pl.Float64, strict=False).cast(pl.String)
    name = table.header[table.list_columns[0]]
    return _finite(Column(name, cells, np.full(len(cells), row), table.origin))
