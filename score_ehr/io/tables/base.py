"""The interface shared by all table formats: a header, and rows in batches."""

from abc import ABC, abstractmethod
from collections import UserDict, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from statistics import median_high

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from score_ehr.errors import format_examples, quote
from score_ehr.io.categories import Categories, CategoryCache
from score_ehr.io.cells import CellOrigin, Column, without
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import ID_NAMES, fold_column
from score_ehr.table_mapping import TableMapping

HEADER_SEARCH_ROWS = 50
SAMPLE_ROWS = 2000
BATCH_CELLS = 4_000_000
BATCH_ROWS = 250_000
# If so many first cells are nearly all different, looking for repeats costs more than it saves.
_REPEAT_SAMPLE = 2000
_SPACES = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"


def trim(text: str) -> str:
    return text.strip(_SPACES)


def as_text(cells: pa.ChunkedArray | pa.Array) -> pl.Series:
    """Convert cells of any scalar type to trimmed text, null where blank."""
    series = pl.Series(cells)
    if series.dtype.is_float():
        # Remove ".0", because integer ids become floats when a column has missing values.
        return series.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if series.dtype not in (pl.String, pl.Categorical):
        return series.cast(pl.String)
    text = series.cast(pl.String).str.strip_chars(_SPACES)
    if text.str.starts_with('="').any():  # exports use this to make Excel keep leading zeros
        text = text.str.replace(r'^="(.*)"$', "$1")
    return without(text, text == "")


class EncodedCells(UserDict[int, pa.ChunkedArray]):
    """Columns that may be dictionary-encoded. One is decoded when it is first asked for."""

    def __getitem__(self, position: int) -> pa.ChunkedArray:
        cells = self.data[position]
        if pa.types.is_dictionary(cells.type):
            chunks = [chunk.dictionary_decode() for chunk in cells.chunks]
            self.data[position] = pa.chunked_array(chunks, cells.type.value_type)
        return self.data[position]


@dataclass
class RowBatch:
    table: "Table"
    cells: dict[int, pa.ChunkedArray] | EncodedCells
    rows: NDArray[np.int64]

    def __post_init__(self) -> None:
        # `Table.batches` shares these between its batches, so that each id is checked once.
        self.id_readers: dict[int, _IdReader] = defaultdict(_IdReader)
        self._stored = self.cells.data if isinstance(self.cells, EncodedCells) else self.cells
        self._columns: dict[int, Column] = {}
        self._ids: dict[int, pl.Series] = {}
        self._distinct: dict[tuple[int, ...], tuple[RowBatch, NDArray[np.intp]]] = {}

    def column(self, position: int) -> Column:
        if position not in self._columns:
            name, text = self.table.header[position], as_text(self.cells[position])
            self._columns[position] = Column(name, text, self.rows, self.table.origin)
        return self._columns[position]

    def ids(self, position: int) -> pl.Series:
        """Return what `Column.ids` does, as a Categorical."""
        if position not in self._ids:
            distinct, places = self.distinct(position)
            self._ids[position] = self.id_readers[position].read(distinct, position)[places]
        return self._ids[position]

    def take(self, places: NDArray[np.intp], positions: Iterable[int] | None = None) -> "RowBatch":
        """Return the rows at these places, with all columns or those at `positions`."""
        wanted = self._stored if positions is None else positions
        indices = _to_arrow(places)
        cells = {position: self._stored[position].take(indices) for position in wanted}
        return RowBatch(self.table, EncodedCells(cells), self.rows[places])

    def distinct(self, *positions: int) -> tuple["RowBatch", NDArray[np.intp]]:
        """Return these columns without repeated rows, and each row's place among those left.

        The first occurrences are kept in order, so a check of them fails at the same row as a check
        of all rows. If repeats are rare, all rows are kept.
        """
        if positions not in self._distinct:
            columns = {position: self._stored[position] for position in positions}
            if any(map(_rarely_repeats, columns.values())):
                places = np.arange(len(self.rows))
                every_row = RowBatch(self.table, EncodedCells(columns), self.rows)
                self._distinct[positions] = every_row, places
            else:
                places, *others = map(_number_cells, columns.values())
                for numbers in others:
                    places = _number_cells(
                        pa.chunked_array([_to_arrow(places * len(places) + numbers)])
                    )
                first = np.full(places.max(initial=-1) + 1, len(places))
                np.minimum.at(first, places, np.arange(len(places)))
                self._distinct[positions] = self.take(first, positions), places
        return self._distinct[positions]

    def without_blank_or_header_rows(self) -> "RowBatch":
        """Remove blank rows, and the repeated headers of concatenated exports."""
        blank = repeated = np.ones(len(self.rows), dtype=bool)
        # One column usually shows that there are none. The first tends to be the slowest, the ids.
        for position in (p for p in reversed([*self._stored]) if p not in self.table.list_columns):
            distinct, places = self.distinct(position)
            column = distinct.column(position)
            if not (column.text.has_nulls() or (column.text == column.name).any()):
                return self
            is_blank = column.text.is_null().to_numpy()
            is_name = (column.text.fill_null("") == column.name).to_numpy()
            blank, repeated = blank & is_blank[places], repeated & is_name[places]
            if not (blank | repeated).any():
                return self
        return self.take(np.flatnonzero(~(blank | repeated)))


class _IdReader:
    """Reads a column of ids batch by batch, and checks only those that it has not seen."""

    def __init__(self) -> None:
        self._categories, self._needs_cleaning = Categories(), CategoryCache()
        self._are_clean = True

    def read(self, batch: RowBatch, position: int) -> pl.Series:
        if self._are_clean:
            cells = batch.cells[position]
            text = pl.Series(cells) if pa.types.is_string(cells.type) else as_text(cells)
            ids = self._categories.cast(text)

            def needs_cleaning(new: NDArray[np.intp]) -> NDArray[np.bool_]:
                return (batch.take(new).column(position).ids() != text[new]).to_numpy()

            self._are_clean = not self._needs_cleaning.get(ids, needs_cleaning).any()
            if self._are_clean:
                return ids
        return self._categories.cast(batch.column(position).ids())


def _comparable(cells: pa.ChunkedArray) -> pa.Array:
    """Return the cells, or their indices if they are dictionary-encoded."""
    array = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    return array.indices if pa.types.is_dictionary(array.type) else array


def _rarely_repeats(cells: pa.ChunkedArray) -> bool:
    return len(_comparable(cells[:_REPEAT_SAMPLE]).unique()) > 0.95 * _REPEAT_SAMPLE


def _number_cells(cells: pa.ChunkedArray) -> NDArray[np.intp]:
    """Number the distinct cells in order of first appearance."""
    encoded = _comparable(cells).dictionary_encode(null_encoding="encode")
    return pl.Series(encoded.indices).to_numpy().astype(np.intp)


def _to_arrow(numbers: NDArray[np.intp]) -> pa.Array:
    """Convert through Polars, because Arrow's own conversions import pandas, which is slow."""
    return pl.Series(numbers).to_arrow()


class Table(ABC):
    header: list[str]
    header_row: int | None = None
    list_columns: Sequence[int] = ()  # columns of lists, as Parquet stores vectors
    id_position: int | None = None  # set by `choose_id_columns`

    def __init__(self, file: InputFile, context: ReadContext) -> None:
        self.file = file
        self.context = context
        self.origin = CellOrigin(file.role, file.part)
        self.skip_reasons: dict[int | None, str] = {}  # reasons for the account, by position
        self.skipped_lines = 0
        self._samples: dict[tuple[int, ...], RowBatch | None] = {}

    @abstractmethod
    def _read(self, positions: list[int]) -> Iterator[RowBatch]: ...

    def batches(self, positions: Iterable[int | None]) -> Iterator[RowBatch]:
        """Yield the columns at these positions. None (an absent optional column) is ignored."""
        wanted = sorted({p for p in positions if p is not None})
        account, place = self.context.account, self.file.place
        self._account_for_columns(set(wanted))
        self.skipped_lines = (self.header_row or 1) - 1
        id_readers: dict[int, _IdReader] = defaultdict(_IdReader)
        for raw_batch in self._read(wanted):
            batch = raw_batch.without_blank_or_header_rows()
            batch.id_readers = id_readers
            self.skipped_lines += len(raw_batch.rows) - len(batch.rows)
            account.use(place, "rows", len(batch.rows), "read")
            if len(batch.rows):
                yield batch
        account.skip(
            place, "rows", self.skipped_lines, "a blank row, title, footer or repeated header"
        )

    def is_plain(self, position: int) -> bool:
        """Whether the column can be read as numbers or text."""
        return True

    def is_scalar(self, position: int) -> bool:
        """Whether each cell holds one value, and not a list or a record."""
        return True

    def scan(self, positions: Iterable[int]) -> Iterator[RowBatch]:
        """Like `batches`, for a further pass over the table that the account should not repeat."""
        batches = (
            batch.without_blank_or_header_rows() for batch in self._read(sorted(set(positions)))
        )
        return (batch for batch in batches if len(batch.rows))

    def peek(self, positions: Iterable[int]) -> RowBatch | None:
        """Return the first batch of rows, without recording it in the account."""
        return next(self.scan(positions), None)

    def sample(self, positions: Iterable[int]) -> RowBatch | None:
        """Return the first SAMPLE_ROWS rows. They are kept, as each layout may ask for them."""
        if (key := tuple(positions)) not in self._samples:
            batch = self.peek(key)
            self._samples[key] = batch and batch.take(np.arange(min(len(batch.rows), SAMPLE_ROWS)))
        return self._samples[key]

    def _account_for_columns(self, wanted: set[int]) -> None:
        account, place = self.context.account, self.file.place
        ignored = set(map(fold_column, self.context.options.ignore))
        for position, name in enumerate(self.header):
            if position in wanted:
                account.use(place, "columns", [name], "read")
            else:
                default_reason = (
                    "listed in `ignore`"
                    if ignored and fold_column(name) in ignored
                    else "not needed"
                )
                account.skip(
                    place, "columns", [name], self.skip_reasons.get(position, default_reason)
                )

    @cached_property
    def _folded_header(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.header):
            positions.setdefault(fold_column(name), []).append(position)
        return positions

    def find(self, *names: str) -> int | None:
        """Return the position of the first of these columns that the table has."""
        for name in names:
            similar = self._folded_header.get(fold_column(name), [])
            matches = [position for position in similar if self.header[position] == name] or similar
            if len(matches) > 1:
                raise self.origin.error("several columns have this name.", self.header_row, name)
            if matches:
                return matches[0]
        return None

    def require(self, name: str, purpose: str) -> int:
        position = self.find(name)
        if position is None:
            cause = (
                f"no column {quote(name)} ({purpose}). Its columns: "
                f"{format_examples(self.header, 12)}."
            )
            error = self.origin.error(cause)
            error.column = name
            raise error
        return position

    def named_in(self, mapping: TableMapping, field: str) -> int | None:
        """Return the position of the column that a field of the mapping names, if it is set."""
        name = getattr(mapping, field)
        return None if name is None else self.require(name, f"set as `{field}`")

    def optional(self, option: str, usual_names: Sequence[str]) -> int | None:
        """Find the column for an option.

        If the caller named the column, it must exist. Otherwise the usual names are tried.
        """
        names, is_explicit = self.context.column_names(option, usual_names)
        if is_explicit:
            return self.require(names[0], f"set as `{option}`")
        options = self.context.options
        reserved = {fold_column(name) for name in (*options.ignore, *options.describing_columns)}
        return self.find(*(name for name in names if fold_column(name) not in reserved))


def find_header(rows: Sequence[Sequence[str]], table: Table) -> int:
    """Return the position of the header among a table's first rows, skipping any title.

    At least one of the rows must not be blank.
    """
    filled = [[i for i, cell in enumerate(row) if cell] for row in rows]
    non_blank = [position for position, cells in enumerate(filled) if cells]
    first, last = min(filled[p][0] for p in non_blank), max(filled[p][-1] for p in non_blank)
    width = min(median_high(len(rows[p]) for p in non_blank[-20:]), last + 1) - first
    has_ids = table.file.role in ("cohort", "patients", "charts", "worksheet")
    id_names = (*table.context.column_names("id")[0], *ID_NAMES)
    ids = set(map(fold_column, id_names if has_ids else ()))
    rows_with_id = (
        position
        for position in non_blank
        if 2 * len(filled[position]) > width
        and any(fold_column(cell) in ids for cell in rows[position])
    )
    # The column of row names may have no name in the header.
    full_rows = [p for p in non_blank if len(filled[p]) >= width - (width > 3 or not rows[p][0])]
    fullest = max(non_blank, key=lambda position: len(filled[position]))
    return next(chain(rows_with_id, full_rows), fullest)
