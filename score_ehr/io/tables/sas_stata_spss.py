"""Read SAS, Stata and SPSS files. They are loaded whole, so their size is checked first."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from score_ehr.errors import LimitError
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import BATCH_CELLS, RowBatch, Table, as_text, trim
from score_ehr.io.tables.value_labels import LabelledColumn
from score_ehr.io.tables.workbook_size import MAX_CELLS

_SIGNATURES = {
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
}
_PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS"}
# Each cell is a Python object while the file is being loaded.
_BYTES_PER_CELL = 40
# If the number of rows is not stated, pyreadstat reserves 100,000 cells for each column.
_COLUMNS_PER_PASS = 200


def statistical_format(head: bytes) -> str | None:
    return next(
        (name for name, signature in _SIGNATURES.items() if re.match(signature, head)), None
    )


class StatisticalTable(Table):
    def __init__(self, file: InputFile, context: ReadContext, kind: str) -> None:
        super().__init__(file, context)
        self._kind = kind
        body, metadata = self._load_within_limits()
        self.header = [trim(name) for name in body.columns]
        self._columns = list(map(_to_arrow, self._apply_value_labels(body, metadata)))
        context.log.files[file.role] = FileDescription(
            role=file.role,
            format=_PROGRAMS[kind],
            encoding=metadata.file_encoding,
            delimiter=None,
            header_row=None,
        )

    def _load_within_limits(self) -> tuple[pl.DataFrame, Any]:
        _, metadata = self._load(metadataonly=True)
        names, rows = metadata.column_names, metadata.number_rows
        if not names:
            raise self.file.error("it is empty.")
        row_bytes = sum(max(_BYTES_PER_CELL, n) for n in metadata.variable_storage_width.values())
        if rows:
            self._check_size(rows, len(names), row_bytes)
            return self._load()
        # The file does not state its number of rows, so look for a row beyond the limits.
        max_rows = min(MAX_CELLS // len(names), self.file.limits.max_bytes // row_bytes)
        if len(self._load(usecols=names[:1], row_offset=max_rows, row_limit=1)[0]):
            self._check_size(max_rows + 1, len(names), row_bytes)
        columns: list[pl.Series] = []
        labels: dict[str, Any] = {}
        for start in range(0, len(names), _COLUMNS_PER_PASS):
            part, metadata = self._load(usecols=names[start : start + _COLUMNS_PER_PASS])
            columns += part.get_columns()
            labels |= metadata.variable_value_labels
        self._check_size(len(part), len(names), row_bytes)
        metadata.variable_value_labels = labels
        return pl.DataFrame(columns), metadata

    def _check_size(self, rows: int, columns: int, row_bytes: int) -> None:
        if rows * columns > MAX_CELLS:
            raise LimitError(
                f"The {_PROGRAMS[self._kind]} file is over the limit of {MAX_CELLS:,} cells. Save "
                "it as CSV or Parquet.",
                self.file.role,
            )
        self.file.record_size(rows * row_bytes)

    def _apply_value_labels(self, body: pl.DataFrame, metadata: Any) -> list[pl.Series]:
        context, columns, values_by_label = self.context, body.get_columns(), {}
        codings = {self.find(*context.column_names("label")[0]): context.options} | {
            self.find(name): context.options.model_copy(update=coding)
            for name, coding in context.label_columns.items()
        }
        covariates = set(map(self.find, context.options.describing_columns))
        for position, cells in enumerate(columns):
            is_numeric = cells.dtype.is_numeric()
            labels = _labels_by_text(metadata.variable_value_labels.get(cells.name, {}), is_numeric)
            if not labels:
                continue
            column = LabelledColumn(as_text(_to_arrow(cells)).alias(cells.name), labels)
            if position in codings:
                if context.labels != "unread":
                    own_context = replace(context, options=codings[position])
                    columns[position] = column.as_review_answers(own_context)
            elif is_numeric:
                columns[position] = column.as_data(position in covariates, context)
                values_by_label[self.header[position]] = column.values_by_label()
        self.origin = replace(self.origin, values_by_label=values_by_label)
        return columns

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


def _to_arrow(cells: pl.Series) -> pa.ChunkedArray:
    if cells.dtype.is_numeric():
        return pa.chunked_array([cells.to_arrow()])
    return pa.chunked_array([cells.cast(pl.String).to_arrow().cast(pa.string())])


def _labels_by_text(labels: Mapping[Any, str], is_numeric: bool) -> dict[str, str]:
    """Key the labels by their values as text. Stata's missing values .a to .z are left out."""
    return {
        str(value).removesuffix(".0") if is_numeric else trim(str(value)): trim(label)
        for value, label in labels.items()
        if trim(label) and isinstance(value, str) != is_numeric
    }
