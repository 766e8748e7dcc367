"""Read Excel workbooks. A sheet is loaded whole, so its size is checked first."""

import logging
from collections.abc import Iterator

import fastexcel
import numpy as np
import pyarrow as pa

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples, quote
from score_ehr.io.input_files import InputFile, open_zip
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import (
    BATCH_CELLS,
    HEADER_SEARCH_ROWS,
    RowBatch,
    Table,
    find_header,
    trim,
)
from score_ehr.io.tables.workbook_size import measure_workbook

# fastexcel logs a warning for every empty column.
logging.getLogger("fastexcel").setLevel(logging.ERROR)


class WorkbookTable(Table):
    def __init__(self, file: InputFile, context: ReadContext) -> None:
        super().__init__(file, context)
        with open_zip(file) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise file.error("it is not an xlsx workbook. Save it as CSV, Parquet or xlsx.")
            workbook_size = measure_workbook(archive, file)
        if workbook_size.error_cells:
            context.warn(
                CohortWarning.error_cells,
                f"{workbook_size.error_cells:,} cells of the {file.role.replace('_', ' ')} "
                "workbook show an error, such as #DIV/0! or #N/A, and were read as blank.",
            )
        with file.open() as content:
            data = content.read()
        try:
            self._load(fastexcel.read_excel(data))
        except fastexcel.FastExcelError:
            raise file.error("it is a damaged workbook.") from None
        context.log.files[file.role] = FileDescription(
            role=file.role,
            format="xlsx",
            encoding=None,
            delimiter=None,
            header_row=self.header_row,
        )

    def _load(self, book: fastexcel.ExcelReader) -> None:
        sheet, first_rows = self._choose_sheet(book)
        position = find_header(first_rows, self)
        self.header, self.header_row = first_rows[position], position + 1
        # Skip the header, so that numeric columns load as numbers and keep every digit.
        self._body = book.load_sheet(
            sheet, header_row=None, skip_rows=self.header_row, schema_sample_rows=None
        ).to_arrow()

    def _choose_sheet(self, book: fastexcel.ExcelReader) -> tuple[str, list[list[str]]]:
        names = book.sheet_names
        requested = self.context.options.sheet if self.file.role == "cohort" else None
        if requested is not None and requested not in names:
            raise self.file.error(
                f"no sheet {quote(requested)}. Its sheets: {format_examples(names)}."
            )
        rows_by_sheet = {
            name: _first_rows(book, name) for name in ([requested] if requested else names)
        }
        rows_by_sheet = {name: rows for name, rows in rows_by_sheet.items() if any(map(any, rows))}
        tables = [
            name for name, rows in rows_by_sheet.items() if len(rows) > 1 and len(rows[0]) > 1
        ]
        if not rows_by_sheet:
            raise self.file.error("it is empty.")
        if len(tables) > 1:
            advice = "Set `sheet`" if self.file.role == "cohort" else "Keep only one"
            raise self.file.error(
                f"several sheets hold tables: {format_examples(tables)}. {advice}."
            )
        name = (tables or list(rows_by_sheet))[0]
        return name, rows_by_sheet[name]

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        size = max(1, BATCH_CELLS // len(positions))
        for start in range(0, self._body.num_rows, size):
            block = self._body.slice(start, size)
            cells = {
                position: _to_numbers_or_text(block.column(position)) for position in positions
            }
            first_row = (self.header_row or 0) + start + 1
            self.file.fraction_read = (start + block.num_rows) / self._body.num_rows
            yield RowBatch(self, cells, np.arange(first_row, first_row + block.num_rows))


def _to_numbers_or_text(cells: pa.Array) -> pa.ChunkedArray:
    return pa.chunked_array([cells if cells.type == pa.float64() else cells.cast(pa.string())])


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    sheet = book.load_sheet(
        name, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
    )
    columns = [column.to_pylist() for column in sheet.to_arrow().columns] if sheet.width else []
    return [[trim(cell or "") for cell in row] for row in zip(*columns, strict=True)]
