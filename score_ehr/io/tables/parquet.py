"""Parquet, a batch at a time. Text is measured before it is expanded."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from score_ehr.errors import CohortError, LimitError
from score_ehr.io.context import FileDescription, ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.base import BATCH_CELLS, BATCH_ROWS, RowBatch, Table, trim

MAX_BATCH_BYTES = 2**29
_PANDAS_ROW_NUMBERS = "__index_level_0__"


class ParquetTable(Table):
    def __init__(self, source: InputFile, context: ReadContext) -> None:
        super().__init__(source, context)
        with self._open() as stream:
            file = pq.ParquetFile(stream)
            self.schema, metadata = file.schema_arrow, file.metadata
            groups = (metadata.row_group(i) for i in range(metadata.num_row_groups))
            # A run of equal values packs into nothing, so each cell counts as a byte at least.
            cells = metadata.num_rows * metadata.num_columns
            source.charge(max(cells, sum(group.total_byte_size for group in groups)))
            self.header = ["" if n == _PANDAS_ROW_NUMBERS else trim(n) for n in self.schema.names]
        if source.role == "embeddings":
            self.list_columns = [p for p, kind in enumerate(self.schema.types) if _is_vector(kind)]
        if not self.header:
            raise source.error("it is empty.")
        context.log.files[source.role] = FileDescription(
            role=source.role, format="parquet", encoding=None, delimiter=None, header_row=None
        )

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with self.source.open_seekable() as stream:
            try:
                yield stream
            except (pa.ArrowException, OSError, UnicodeError):
                raise self.source.error("it is a damaged or encrypted Parquet file.") from None

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        names = [self.schema.names[position] for position in positions]
        repeated = [name for name in names if len(self.schema.get_all_field_indices(name)) > 1]
        if repeated:
            raise self.origin.error("several columns have this name.", column=repeated[0])
        self._refuse_nested(positions)
        size = 1000 if self.list_columns else max(1, min(BATCH_ROWS, BATCH_CELLS // len(names)))
        flat = [n for p, n in zip(positions, names, strict=True) if p not in self.list_columns]
        row, expanded = 1, 0
        with self._open() as stream:
            file = pq.ParquetFile(stream, read_dictionary=flat, pre_buffer=False)
            for batch in file.iter_batches(size, columns=names, use_threads=False):
                batch.validate(full=True)
                batch_bytes = sum(map(_expanded_size, batch.columns))
                if batch_bytes > MAX_BATCH_BYTES:
                    raise LimitError("The Parquet file's cells are too long.", self.source.role)
                expanded += batch_bytes
                self.source.charge(expanded)
                cells = {
                    position: pa.chunked_array([self._plain(batch.column(name), name)])
                    for position, name in zip(positions, names, strict=True)
                }
                rows = np.arange(row, row + batch.num_rows)
                row += batch.num_rows
                self.source.fraction_read = min(1.0, row / max(file.metadata.num_rows, 1))
                yield RowBatch(self, cells, rows)

    def is_plain(self, position: int) -> bool:
        kind = self.schema.types[position]
        return bool(
            pa.types.is_integer(kind)
            or kind in (pa.float32(), pa.float64(), pa.string(), pa.large_string())
        )

    def _refuse_nested(self, positions: list[int]) -> None:
        kinds = self.schema.types
        for position in positions:
            if pa.types.is_nested(kinds[position]) and position not in self.list_columns:
                raise self._unreadable(kinds[position], self.header[position])

    def _unreadable(self, kind: pa.DataType, name: str) -> CohortError:
        cause = f"cells of type {kind} cannot be read. List the column in `ignore`."
        return self.origin.error(cause, column=name)

    def _plain(self, cells: pa.Array, name: str) -> pa.Array:
        """Numbers as they are; anything else as text, which is how other formats give it."""
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if pa.types.is_integer(cells.type) or cells.type in (pa.float32(), pa.float64()):
            return cells
        if self.list_columns and _is_vector(cells.type):
            return cells
        try:
            return cells.cast(pa.string())
        except pa.ArrowException:
            raise self._unreadable(cells.type, name) from None


def _is_vector(kind: pa.DataType) -> bool:
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return isinstance(kind, lists) and pa.types.is_floating(kind.value_type)


def _expanded_size(cells: pa.Array) -> int:
    if not pa.types.is_dictionary(cells.type) or pa.types.is_primitive(cells.type.value_type):
        return len(cells)
    lengths = pc.binary_length(cells.dictionary).take(cells.indices)
    return pc.sum(lengths).as_py() or 0
