"""Excel workbooks. A sheet is loaded whole, so its size is checked first."""

import logging
from collections.abc import Iterator

import fastexcel
import numpy as np
import pyarrow as pa

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples, quote
from score_ehr.io.context import FileDescription, ReadContext
from score_ehr.io.input_files import InputFile, open_zip
from score_ehr.io.tables.base import (
    BATCH_CELLS,
    HEADER_SEARCH_ROWS,
    RowBatch,
    Table,
    find_header,
    trim,
)
from score_ehr.io.tables.workbook_size import measure_workbook

# It warns of every empty column.
logging.getLogger("fastexcel").setLevel(logging.ERROR)


class WorkbookTable(Table):
    def __init__(self, source: InputFile, context: ReadContext) -> None:
        super().__init__(source, context)
        with open_zip(source) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise source.error("it is no xlsx workbook. Save it as CSV, Parquet or xlsx.")
            survey = measure_workbook(archive, source)
        if survey.error_cells:
            context.warn(
                CohortWarning.error_cells,
                f"{survey.error_cells:,} cells of the {source.role.replace('_', ' ')} workbook "
                "show an error, such as #DIV/0! or #N/A, and were read as blank.",
            )
        with source.open() as content:
            data = content.read()
        try:
            self._load(fastexcel.read_excel(data))
        except fastexcel.FastExcelError:
            raise source.error("it is a damaged workbook.") from None
        context.log.files[source.role] = FileDescription(
            role=source.role,
            format="xlsx",
            encoding=None,
            delimiter=None,
            header_row=self.header_row,
        )

    def _load(self, book: fastexcel.ExcelReader) -> None:
        sheet, top = self._choose_sheet(book)
        position = find_header(top, self)
        self.header, self.header_row = top[position], position + 1
        # Without the header's text, columns of numbers load as numbers and keep every digit.
        self._body = book.load_sheet(
            sheet, header_row=None, skip_rows=self.header_row, schema_sample_rows=None
        ).to_arrow()

    def _choose_sheet(self, book: fastexcel.ExcelReader) -> tuple[str, list[list[str]]]:
        names = book.sheet_names
        stated = self.context.options.sheet if self.source.role == "cohort" else None
        if stated is not None and stated not in names:
            raise self.source.error(
                f"no sheet {quote(stated)}. Its sheets: {format_examples(names)}."
            )
        tops = {name: _first_rows(book, name) for name in ([stated] if stated else names)}
        tops = {name: rows for name, rows in tops.items() if any(map(any, rows))}
        tables = [name for name, rows in tops.items() if len(rows) > 1 and len(rows[0]) > 1]
        if not tops:
            raise self.source.error("it is empty.")
        if len(tables) > 1:
            advice = "Set `sheet`" if self.source.role == "cohort" else "Keep only one"
            raise self.source.error(
                f"several sheets hold tables: {format_examples(tables)}. {advice}."
            )
        name = (tables or list(tops))[0]
        return name, tops[name]

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        size = max(1, BATCH_CELLS // len(positions))
        for start in range(0, self._body.num_rows, size):
            block = self._body.slice(start, size)
            cells = {position: _plain(block.column(position)) for position in positions}
            first_row = (self.header_row or 0) + start + 1
            self.source.fraction_read = (start + block.num_rows) / self._body.num_rows
            yield RowBatch(self, cells, np.arange(first_row, first_row + block.num_rows))


def _plain(cells: pa.Array) -> pa.ChunkedArray:
    return pa.chunked_array([cells if cells.type == pa.float64() else cells.cast(pa.string())])


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    sheet = book.load_sheet(
        name, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
    )
    columns = [column.to_pylist() for column in sheet.to_arrow().columns] if sheet.width else []
    return [[trim(cell or "") for cell in row] for row in zip(*columns, strict=True)]
