"""Read pre-trained code embeddings from a table, word2vec text or Parquet lists."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.errors import format_examples, quote
from score_ehr.io.cells import CellOrigin, Column, explain_invalid_number, to_numbers
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import PARQUET, ZIP, InputFile, open_single
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.io.tables.formats import open_table
from score_ehr.io.text_encoding import TextFile
from score_ehr.spelling import ROW_NUMBERS, Spellings, fold_code

MAX_DIMENSIONS = 4096
_NUMBER = re.compile(r"[+−-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_ID_OR_COUNT_NAME = re.compile(r"(?i)(.*[_ .])?(id|count|freq(uency)?)|(concept|item|row)id|n")
Vectors = Iterator[tuple[str, NDArray[np.float64]]]


def read_embeddings(path: File, codes: Sequence[str], context: ReadContext) -> NDArray[np.float64]:
    """Return a matrix with one row for each of `codes`, and NaN where the file has no vector."""
    code_filter = _CodeFilter(codes)
    vectors: dict[str, NDArray[np.float64]] = {}
    with open_single(path, "embeddings", context.limits) as file:
        for code, vector in _read_vectors(file, code_filter, context):
            if not 0 < len(vector) <= MAX_DIMENSIONS:
                raise file.error(f"vectors must have 1 to {MAX_DIMENSIONS:,} dimensions.")
            if not np.array_equal(vectors.setdefault(code, vector), vector):
                raise file.error(f"it has two different vectors for {quote(code)}.")
        if len({len(vector) for vector in vectors.values()}) > 1:
            raise file.error("its vectors differ in length.")
        matched_codes = list(map(Spellings.of(vectors).get, codes))
        if not any(matched_codes):
            raise file.error(
                f"it has no code in common with the cohort. It has "
                f"{format_examples(code_filter.examples)}; the cohort has "
                f"{format_examples(codes[:5])}."
            )
    missing_vector = np.full_like(next(iter(vectors.values())), np.nan)
    return np.array([missing_vector if code is None else vectors[code] for code in matched_codes])


class _CodeFilter:
    """Selects the cohort's codes, and keeps a few of the file's codes for error messages."""

    def __init__(self, codes: Sequence[str]) -> None:
        self._folded = set(map(fold_code, codes))
        self.examples: list[str] = []

    def matching_positions(self, codes: Sequence[str | None]) -> list[int]:
        return [i for i, code in enumerate(codes) if code and fold_code(code) in self._folded]

    def record_examples(self, codes: Sequence[str | None]) -> None:
        self.examples += [code for code in codes[:5] if code][: 5 - len(self.examples)]


def _read_vectors(file: InputFile, code_filter: _CodeFilter, context: ReadContext) -> Vectors:
    if file.head(4) not in (PARQUET, ZIP):
        text = TextFile(file, context)
        with text.open() as stream:
            lines = (text.decoded(line).split() for line in text.lines(stream))
            numbered = ((row, words) for row, words in enumerate(lines, 1) if words)
            first = list(islice(numbered, 2))
            if first and _is_word2vec([words for _, words in first]):
                yield from _word2vec_vectors(chain(first, numbered), code_filter, file)
                context.log.files[file.role] = FileDescription(
                    role=file.role,
                    format="word2vec",
                    encoding=text.encoding,
                    delimiter=" ",
                    header_row=None,
                )
                return
    yield from _table_vectors(open_table(file, context), code_filter)


def _is_size_line(words: list[str]) -> bool:
    return len(words) == 2 and all(word.isascii() and word.isdigit() for word in words)


def _is_word2vec(lines: list[list[str]]) -> bool:
    """Whether the lines are word2vec text. The size line is optional, since GloVe omits it."""
    first = lines[0]
    if len(first) > 1 and all(re.fullmatch(r"-?\d+\.\d+([eE].\d+)?", w) for w in first[1:]):
        return not first[0].endswith((",", ";"))
    return _is_size_line(first)


def _word2vec_vectors(
    lines: Iterator[tuple[int, list[str]]], code_filter: _CodeFilter, file: InputFile
) -> Vectors:
    origin = CellOrigin(file.role, file.part, decimal=".")
    first = next(lines)
    if _is_size_line(first[1]):
        expected, width = (int(word[:18]) for word in first[1])
    else:
        expected, width, lines = 0, len(first[1]) - 1, chain([first], lines)
    n_vectors = 0
    for row, words in lines:
        n_vectors += 1
        if len(words) <= width or any(map(_is_decimal, words[1 : len(words) - width])):
            raise origin.error(f"it has {len(words) - 1} numbers instead of {width}.", row)
        code = " ".join(words[: len(words) - width])
        code_filter.record_examples([code])
        if code_filter.matching_positions([code]):
            cells = pl.Series(words[len(words) - width :], dtype=pl.String)
            yield code, _parse_vector_values(Column(code, cells, np.full(width, row), origin))
    if n_vectors < expected:
        raise origin.error(
            f"it is truncated: it declares {expected:,} vectors but has {n_vectors:,}."
        )


def _is_decimal(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not cell.isdigit()


def _parse_vector_values(column: Column) -> NDArray[np.float64]:
    numbers = to_numbers(column)
    column.reject(numbers.is_null(), explain_invalid_number)
    column.reject(numbers.abs() > 1e15, "is too large for an embedding.")
    return numbers.to_numpy()


def _table_vectors(table: Table, code_filter: _CodeFilter) -> Vectors:
    """Read a table that has the codes either in one column or in its header."""
    header = table.header
    if table.list_columns:
        yield from _list_cell_vectors(table, code_filter)
        return
    first_batch = table.peek(range(len(header)))
    if first_batch is None:
        raise table.origin.error("it has a header but no rows.")
    # The codes may be in the first column, after the row numbers, or in the last column.
    candidates = [table.find("code"), *range(min(2, len(header))), len(header) - 1]
    matches = {
        p: len(code_filter.matching_positions(first_batch.column(p).text.to_list()))
        for p in candidates
        if p is not None
    }
    code_column = max(
        matches, key=lambda p: (matches[p], to_numbers(first_batch.column(p)).is_null().all())
    )
    other_names = header[:code_column] + header[code_column + 1 :]
    header_is_data = table.header_row is not None and any(map(_is_decimal, other_names))
    header_is_data = header_is_data and all(map(_NUMBER.fullmatch, other_names))
    code_positions = [
        p
        for p in code_filter.matching_positions(header)
        if not (header_is_data and p == code_column and matches[code_column])
    ]
    pandas_default_names = list(map(str, range(len(other_names))))
    if matches[code_column] and other_names == pandas_default_names:
        code_positions, header_is_data = [], False
    codes_in_rows = matches[code_column]
    if header_is_data and code_positions == [code_column]:
        codes_in_rows += 1
    if len(code_positions) > codes_in_rows:
        yield from _column_vectors(table, code_positions)
        return
    if len(header) > MAX_DIMENSIONS or not to_numbers(first_batch.column(code_column)).has_nulls():
        code_filter.record_examples(
            [] if matches[code_column] or table.find("code") is not None else header
        )
    if header_is_data and code_filter.matching_positions([header[code_column]]):
        rows = np.full(len(other_names), table.header_row)
        cells = Column(header[code_column], pl.Series(other_names), rows, table.origin)
        yield header[code_column], _parse_vector_values(cells)
    if len(header) <= 2 * MAX_DIMENSIONS:
        yield from _row_vectors(
            table, code_column, _dimension_columns(first_batch, code_column), code_filter
        )


def _dimension_columns(first_batch: RowBatch, code_column: int) -> list[int]:
    """Return the positions of the numeric columns, except row numbers, ids and counts."""
    table, numeric_columns = first_batch.table, {}
    for position, name in enumerate(table.header):
        column = first_batch.column(position)
        if (
            position != code_column
            and name
            and column.text.str.contains(f"^{_NUMBER.pattern}$").any()
        ):
            numeric_columns[position] = to_numbers(column)
    integer_columns = {
        position for position, numbers in numeric_columns.items() if (numbers % 1 == 0).all()
    }
    for position in integer_columns:
        name, numbers = table.header[position], numeric_columns[position]
        # Among columns of fractions, a column of large, distinct integers is an id or a count.
        looks_like_id = (
            len(integer_columns) < len(numeric_columns)
            and numbers.is_unique().all()
            and (numbers.abs() >= 100).any()
        )
        if looks_like_id or ROW_NUMBERS.fullmatch(name) or _ID_OR_COUNT_NAME.fullmatch(name):
            table.skip_reasons[position] = "an id or a count, not an embedding dimension"
    return [position for position in numeric_columns if position not in table.skip_reasons]


def _column_vectors(table: Table, positions: list[int]) -> Vectors:
    """Read a table that has one column for each code."""
    parts: list[list[NDArray[np.float64]]] = []
    for batch in table.batches(positions):
        parts.append([_parse_vector_values(batch.column(position)) for position in positions])
        if sum(len(part[0]) for part in parts) > MAX_DIMENSIONS:
            break
    for position, *pieces in zip(positions, *parts, strict=True):
        yield table.header[position], np.concatenate([[], *pieces])


def _row_vectors(
    table: Table, code_column: int, dimensions: list[int], code_filter: _CodeFilter
) -> Vectors:
    """Read a table that has one row for each code."""
    if not dimensions:
        raise table.origin.error("it needs a column of codes and then columns of numbers.")
    for batch in table.batches([code_column, *dimensions]):
        codes = batch.column(code_column).text.to_list()
        code_filter.record_examples(codes)
        if rows := code_filter.matching_positions(codes):
            columns = [
                _parse_vector_values(batch.column(p).take(np.array(rows))) for p in dimensions
            ]
            yield from zip((codes[row] for row in rows), np.column_stack(columns), strict=True)


def _list_cell_vectors(table: Table, code_filter: _CodeFilter) -> Vectors:
    """Read a table that has one row for each code, with the whole vector in one cell."""
    vectors = table.list_columns[0]
    others = [p for p, name in enumerate(table.header) if name and p not in table.list_columns]
    if not others:
        raise table.origin.error("it needs a column of codes beside the vectors.")
    code_column = table.find("code") or others[0]
    for batch in table.batches([code_column, vectors]):
        codes = batch.column(code_column).text.to_list()
        code_filter.record_examples(codes)
        for row in code_filter.matching_positions(codes):
            cells = pl.Series(batch.cells[vectors][row].as_py() or [], dtype=pl.Float64)
            rows = np.full(len(cells), batch.rows[row])
            column = Column(table.header[vectors], cells.cast(pl.String), rows, table.origin)
            yield codes[row], _parse_vector_values(column)
