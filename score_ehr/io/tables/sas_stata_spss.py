"""SAS, Stata and SPSS files. One is loaded whole, so its size is checked first."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from score_ehr.io.context import FileDescription, ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.base import BATCH_CELLS, RowBatch, Table, trim

_MARKS = {
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
}
_PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS"}
# A cell is a Python object on its way in.
_BYTES_PER_CELL = 40


def statistical_format(head: bytes) -> str | None:
    return next((name for name, mark in _MARKS.items() if re.match(mark, head)), None)


class StatisticalTable(Table):
    def __init__(self, source: InputFile, context: ReadContext, kind: str) -> None:
        super().__init__(source, context)
        self._kind = kind
        _, about = self._load(metadataonly=True)
        source.charge(_BYTES_PER_CELL * (about.number_rows or 0) * about.number_columns)
        body, about = self._load()
        self.header = [trim(name) for name in body.columns]
        if not self.header:
            raise source.error("it is empty.")
        self._columns = [_plain(c, about.variable_value_labels.get(c.name, {})) for c in body]
        context.log.files[source.role] = FileDescription(
            role=source.role,
            format=_PROGRAMS[kind],
            encoding=about.file_encoding,
            delimiter=None,
            header_row=None,
        )

    def _load(self, **options: Any) -> tuple[pl.DataFrame, Any]:
        import pyreadstat

        read = getattr(pyreadstat, f"read_{self._kind}")
        with self.source.open_seekable() as stream:
            try:
                return read(
                    stream,
                    output_format="polars",
                    encoding=self.context.options.encoding,
                    **options,
                )
            except (
                pyreadstat.ReadstatError,
                pyreadstat.PyreadstatError,
                ValueError,
                OverflowError,
                pl.exceptions.PolarsError,
            ):
                cause = (
                    f"it is a damaged {_PROGRAMS[self._kind]} file, or needs another `encoding`."
                )
                raise self.source.error(cause) from None

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        size, height = max(1, BATCH_CELLS // len(positions)), len(self._columns[0])
        for start in range(0, height, size):
            cells = {p: self._columns[p].slice(start, size) for p in positions}
            end = min(start + size, height)
            self.source.fraction_read = end / height
            yield RowBatch(self, cells, np.arange(start + 1, end + 1))


def _plain(cells: pl.Series, value_labels: Mapping[Any, str]) -> pa.ChunkedArray:
    """Categories such as 1 for case and 2 for control become their words. 0 and 1 stay."""
    if value_labels and cells.dtype.is_numeric():
        values = set(cells.drop_nulls().unique())
        if values <= value_labels.keys() and not value_labels.keys() <= {0, 1}:
            cells = cells.replace_strict(
                {value: value_labels[value] for value in values}, default=None
            )
    if cells.dtype.is_numeric():
        return pa.chunked_array([cells.to_arrow()])
    return pa.chunked_array([cells.cast(pl.String).to_arrow().cast(pa.string())])
