"""Read SAS, Stata and SPSS files. They are loaded whole, so their size is checked first."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from score_ehr.io.context import FileDescription, ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.base import BATCH_CELLS, RowBatch, Table, trim

_SIGNATURES = {
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
}
_PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS"}
# Each cell is a Python object while the file is being loaded.
_BYTES_PER_CELL = 40


def statistical_format(head: bytes) -> str | None:
    return next(
        (name for name, signature in _SIGNATURES.items() if re.match(signature, head)), None
    )


class StatisticalTable(Table):
    def __init__(self, file: InputFile, context: ReadContext, kind: str) -> None:
        super().__init__(file, context)
        self._kind = kind
        _, metadata = self._load(metadataonly=True)
        file.record_size(_BYTES_PER_CELL * (metadata.number_rows or 0) * metadata.number_columns)
        body, metadata = self._load()
        self.header = [trim(name) for name in body.columns]
        if not self.header:
            raise file.error("it is empty.")
        self._columns = [
            _apply_value_labels(c, metadata.variable_value_labels.get(c.name, {})) for c in body
        ]
        context.log.files[file.role] = FileDescription(
            role=file.role,
            format=_PROGRAMS[kind],
            encoding=metadata.file_encoding,
            delimiter=None,
            header_row=None,
        )

    def _load(self, **options: Any) -> tuple[pl.DataFrame, Any]:
        import pyreadstat

        read = getattr(pyreadstat, f"read_{self._kind}")
        with self.file.open_seekable() as stream:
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
                raise self.file.error(cause) from None

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        size, height = max(1, BATCH_CELLS // len(positions)), len(self._columns[0])
        for start in range(0, height, size):
            cells = {p: self._columns[p].slice(start, size) for p in positions}
            end = min(start + size, height)
            self.file.fraction_read = end / height
            yield RowBatch(self, cells, np.arange(start + 1, end + 1))


def _apply_value_labels(cells: pl.Series, value_labels: Mapping[Any, str]) -> pa.ChunkedArray:
    """Replace coded values, such as 1 = case and 2 = control, by their labels. Keep 0/1."""
    if value_labels and cells.dtype.is_numeric():
        values = set(cells.drop_nulls().unique())
        if values <= value_labels.keys() and not value_labels.keys() <= {0, 1}:
            cells = cells.replace_strict(
                {value: value_labels[value] for value in values}, default=None
            )
    if cells.dtype.is_numeric():
        return pa.chunked_array([cells.to_arrow()])
    return pa.chunked_array([cells.cast(pl.String).to_arrow().cast(pa.string())])
