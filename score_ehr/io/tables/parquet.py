"""Read Parquet in batches. The size of dictionary-encoded text is checked before decoding it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from score_ehr.errors import CohortError, LimitError
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import BATCH_CELLS, BATCH_ROWS, EncodedCells, RowBatch, Table, trim

MAX_BATCH_BYTES = 2**29
_ENOUGH_BYTES = 2**25  # no more rows are added to a batch of this size
_PANDAS_ROW_NUMBERS = "__index_level_0__"


class ParquetTable(Table):
    def __init__(self, file: InputFile, context: ReadContext) -> None:
        super().__init__(file, context)
        with self._open() as stream:
            parquet = pq.ParquetFile(stream)
            self.schema, metadata = parquet.schema_arrow, parquet.metadata
            groups = (metadata.row_group(i) for i in range(metadata.num_row_groups))
            # Repeated values compress to almost nothing, so count at least one byte for each cell.
            cells = metadata.num_rows * metadata.num_columns
            file.record_size(max(cells, sum(group.total_byte_size for group in groups)))
            self.header = ["" if n == _PANDAS_ROW_NUMBERS else trim(n) for n in self.schema.names]
        if file.role == "embeddings":
            self.list_columns = [p for p, kind in enumerate(self.schema.types) if _is_vector(kind)]
        if not self.header:
            raise file.error("it is empty.")
        context.log.files[file.role] = FileDescription(
            role=file.role, format="parquet", encoding=None, delimiter=None, header_row=None
        )

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with self.file.open_seekable() as stream:
            try:
                yield stream
            except (pa.ArrowException, OSError, UnicodeError):
                raise self.file.error("it is a damaged or encrypted Parquet file.") from None

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        names = [self.schema.names[position] for position in positions]
        repeated = [name for name in names if len(self.schema.get_all_field_indices(name)) > 1]
        if repeated:
            raise self.origin.error("several columns have this name.", column=repeated[0])
        self._reject_nested_columns(positions)
        size = 1000 if self.list_columns else max(1, min(BATCH_ROWS, BATCH_CELLS // len(names)))
        flat = [n for p, n in zip(positions, names, strict=True) if p not in self.list_columns]
        row = 1
        with self._open() as stream:
            plain = _plainly_encoded(pq.read_metadata(stream), flat)
            encoded = [name for name in flat if name not in plain]
            parquet = pq.ParquetFile(stream, read_dictionary=encoded, pre_buffer=False)
            for parts in self._checked_batches(parquet, names, size):
                cells = {
                    position: _join([self._to_numbers_or_text(part[name], name) for part in parts])
                    for position, name in zip(positions, names, strict=True)
                }
                rows = np.arange(row, row + sum(map(len, parts)))
                row += len(rows)
                self.file.fraction_read = min(1.0, row / max(parquet.metadata.num_rows, 1))
                yield RowBatch(self, EncodedCells(cells), rows)

    def _checked_batches(
        self, parquet: pq.ParquetFile, names: list[str], size: int
    ) -> Iterator[list[pa.RecordBatch]]:
        """Yield Arrow's batches in lists of about `size` rows. Arrow ends one at each row group."""
        parts: list[pa.RecordBatch] = []
        expanded = yielded = n_rows = 0
        for groups in _row_groups_by_batch(parquet.metadata, size):
            for batch in parquet.iter_batches(size, groups, columns=names, use_threads=False):
                batch.validate(full=True)
                batch_bytes = sum(map(_expanded_size, batch.columns))
                if batch_bytes > MAX_BATCH_BYTES:
                    raise LimitError("The Parquet file's cells are too long.", self.file.role)
                expanded += batch_bytes
                self.file.record_size(expanded)
                parts.append(batch)
                n_rows += len(batch)
                if n_rows >= size or expanded - yielded > _ENOUGH_BYTES:
                    yield parts
                    parts, yielded, n_rows = [], expanded, 0
        if parts:
            yield parts

    def is_scalar(self, position: int) -> bool:
        return not pa.types.is_nested(self.schema.types[position])

    def is_plain(self, position: int) -> bool:
        kind = self.schema.types[position]
        return bool(
            pa.types.is_integer(kind)
            or kind in (pa.float32(), pa.float64(), pa.string(), pa.large_string())
        )

    def _reject_nested_columns(self, positions: list[int]) -> None:
        kinds = self.schema.types
        for position in positions:
            if pa.types.is_nested(kinds[position]) and position not in self.list_columns:
                raise self._unsupported_type_error(kinds[position], self.header[position])

    def _unsupported_type_error(self, kind: pa.DataType, name: str) -> CohortError:
        cause = f"cells of type {kind} cannot be read. List the column in `ignore`."
        return self.origin.error(cause, column=name)

    def _to_numbers_or_text(self, cells: pa.Array, name: str) -> pa.Array:
        """Keep numbers and vectors, and convert other types to text, as other formats give them."""
        if pa.types.is_date(cells.type):  # few dates are distinct, and writing one is slow
            cells = cells.dictionary_encode()
        if pa.types.is_dictionary(cells.type):
            values = self._converted(cells.dictionary, name)
            return pa.DictionaryArray.from_arrays(
                cells.indices.cast(pa.int32()), values, safe=False
            )
        return self._converted(cells, name)

    def _converted(self, cells: pa.Array, name: str) -> pa.Array:
        if pa.types.is_integer(cells.type) or cells.type in (pa.float32(), pa.float64()):
            return cells
        if self.list_columns and _is_vector(cells.type):
            return cells
        try:
            return cells.cast(pa.string())
        except pa.ArrowException:
            raise self._unsupported_type_error(cells.type, name) from None


def _join(parts: list[pa.Array]) -> pa.ChunkedArray:
    """Join a column's parts. Merging their dictionaries is worthwhile only if they are small."""
    if len(parts) == 1:
        return pa.chunked_array(parts)
    is_encoded = pa.types.is_dictionary(parts[0].type)
    if is_encoded and 4 * sum(len(part.dictionary) for part in parts) > sum(map(len, parts)):
        parts = [part.dictionary_decode() for part in parts]
    return pa.chunked_array([pa.concat_arrays(parts)])


def _plainly_encoded(metadata: pq.FileMetaData, names: list[str]) -> set[str]:
    """Return the columns of text that are stored in full, and in small pieces.

    They cannot expand when they are read, and building a dictionary for them would be slow.
    """
    wanted, groups = set(names), [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    columns = (metadata.schema.column(k) for k in range(metadata.num_columns))
    return {
        column.path
        for k, column in enumerate(columns)
        if column.path in wanted
        and column.physical_type == "BYTE_ARRAY"
        and all(
            set(chunk.encodings) <= {"PLAIN", "RLE"}
            and chunk.total_uncompressed_size < _ENOUGH_BYTES
            for chunk in (group.column(k) for group in groups)
        )
    }


def _row_groups_by_batch(metadata: pq.FileMetaData, size: int) -> Iterator[list[int]]:
    """Yield runs of row groups that fit in one batch, and larger groups one at a time.

    Arrow rebuilds a group's dictionaries for each batch that holds some of its rows.
    """
    groups: list[int] = []
    n_rows = 0
    for group in range(metadata.num_row_groups):
        height = metadata.row_group(group).num_rows
        if n_rows and n_rows + height > size:
            yield groups
            groups, n_rows = [], 0
        groups.append(group)
        n_rows += height
    if groups:
        yield groups


def _is_vector(kind: pa.DataType) -> bool:
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return isinstance(kind, lists) and pa.types.is_floating(kind.value_type)


def _expanded_size(cells: pa.Array) -> int:
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        return int(cells.nbytes)
    if not pa.types.is_dictionary(cells.type) or pa.types.is_primitive(cells.type.value_type):
        return len(cells)
    lengths = pc.binary_length(cells.dictionary).take(cells.indices)
    return pc.sum(lengths).as_py() or 0
