"""Read a table, view or query of a database in batches. Cells are as they would be in Parquet."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np
import polars as pl
import pyarrow as pa

from score_ehr.io.database.connection import to_text
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import BATCH_CELLS, BATCH_ROWS, RowBatch, Table, trim

_PEEK_ROWS = 5000


class DatabaseTable(Table):
    def __init__(self, file: DatabaseMember, context: ReadContext) -> None:
        super().__init__(file, context)
        self._member = file
        self.header = [trim(column.name) for column in file.columns]
        if not self.header:
            raise file.error("it has no columns.")
        context.log.files[file.role] = FileDescription(
            role=file.role,
            format=file.connection.format,
            encoding=None,
            delimiter=None,
            header_row=None,
        )

    def is_scalar(self, position: int) -> bool:
        kind = self._member.columns[position].type
        return kind is None or not pa.types.is_nested(kind)

    def is_plain(self, position: int) -> bool:
        kind = self._member.columns[position].type
        return kind is None or _is_number(kind) or kind == pa.string()

    def peek(self, positions: Iterable[int]) -> RowBatch | None:
        """Fetch fewer rows than a batch, so that the database does little of the query's work."""
        batches = self._fetch(sorted(set(positions)), _PEEK_ROWS)
        filled = (batch.without_blank_or_header_rows() for batch in batches)
        return next((batch for batch in filled if len(batch.rows)), None)

    def content_digest(self, first_rows_only: bool = False) -> bytes:
        """A digest of the columns' names and the rows, whatever the order of the rows."""
        positions = list(filter(self.is_scalar, range(len(self.header))))
        total = 0
        for batch in self._fetch(positions, _PEEK_ROWS) if positions else ():
            rows = pl.DataFrame({str(p): batch.column(p).text for p in positions})
            total += int(rows.hash_rows().to_numpy().sum())
            if first_rows_only:
                break
        return hashlib.sha256(repr((self.header, total % 2**64)).encode()).digest()

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        digests = {position: hashlib.sha256() for position in positions}
        for batch in self._fetch(positions, BATCH_ROWS):
            for position, digest in digests.items():
                text = pl.Series(batch.cells[position]).cast(pl.String).fill_null("")
                digest.update(f"{text.str.join(chr(0)).item()}\0".encode())
            yield batch
        self.file.fraction_read = 1.0
        self._member.column_digests |= {self.header[p]: d.hexdigest() for p, d in digests.items()}

    def _fetch(self, positions: list[int], max_rows: int) -> Iterator[RowBatch]:
        for position in positions:
            if not self.is_scalar(position):
                cause = "lists and records cannot be read. List the column in `ignore`."
                raise self.origin.error(cause, column=self.header[position])
        size, row = max(1, min(max_rows, BATCH_CELLS // len(positions))), 1
        with closing(self._member.stream(positions, size)) as batches:
            for batch in batches:
                cells = {
                    position: _to_numbers_or_text(column)
                    for position, column in zip(positions, batch.columns, strict=True)
                }
                yield RowBatch(self, cells, np.arange(row, row + batch.num_rows))
                row += batch.num_rows


def _to_numbers_or_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if _is_number(cells.type):
        return cells
    if pa.types.is_timestamp(cells.type) and cells.type.tz:
        # DuckDB uses this computer's time zone, which must not affect the result.
        cells = cells.cast(pa.timestamp(cells.type.unit, "UTC"))
    if pa.types.is_binary(cells.type) or pa.types.is_interval(cells.type):
        # Arrow cannot cast these, and a column that is never counted must not be an error.
        return pa.chunked_array([list(map(to_text, cells.to_pylist()))], pa.string())
    return cells.cast(pa.string())


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))
