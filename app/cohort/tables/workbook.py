"""Excel workbooks. A sheet is loaded whole, so its size is checked first."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

import fastexcel
import numpy as np
import pyarrow as pa

from app.cohort.errors import LimitError, quote, some
from app.cohort.records import FileDescription, Reading
from app.cohort.tables.base import (
    BATCH_CELLS,
    HEADER_SEARCH_ROWS,
    Batch,
    Table,
    find_header,
    trim,
)
from app.cohort.tables.source import Source, open_zip

MAX_CELLS = 20_000_000
MAX_TEXT = 2**30


class WorkbookTable(Table):
    def __init__(self, source: Source, reading: Reading) -> None:
        super().__init__(source, reading)
        with open_zip(source) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise source.error("it is no xlsx workbook. Save it as CSV, Parquet or xlsx.")
            _check_size(archive, source)
        with source.open() as content:
            data = content.read()
        try:
            self._load(fastexcel.read_excel(data))
        except fastexcel.FastExcelError:
            raise source.error("it is a damaged workbook.") from None
        reading.files[source.role] = FileDescription(
            role=source.role,
            format="xlsx",
            encoding=None,
            delimiter=None,
            header_row=self.header_row,
        )

    def _load(self, book: fastexcel.ExcelReader) -> None:
        sheet, top = self._choose_sheet(book)
        position = find_header(top, self.reading)
        self.header, self.header_row = top[position], position + 1
        # Without the header's text, columns of numbers load as numbers and keep every digit.
        self._body = book.load_sheet(
            sheet, header_row=None, skip_rows=self.header_row, schema_sample_rows=None
        ).to_arrow()

    def _choose_sheet(self, book: fastexcel.ExcelReader) -> tuple[str, list[list[str]]]:
        names = book.sheet_names
        stated = self.reading.options.sheet if self.source.role == "cohort" else None
        if stated is not None and stated not in names:
            raise self.source.error(f"no sheet {quote(stated)}. Its sheets: {some(names)}.")
        tops = {name: _first_rows(book, name) for name in ([stated] if stated else names)}
        tops = {name: rows for name, rows in tops.items() if any(map(any, rows))}
        tables = [name for name, rows in tops.items() if len(rows) > 1 and len(rows[0]) > 1]
        if not tops:
            raise self.source.error("it is empty.")
        if len(tables) > 1:
            advice = "Set `sheet`" if self.source.role == "cohort" else "Keep only one"
            raise self.source.error(f"several sheets hold tables: {some(tables)}. {advice}.")
        name = (tables or list(tops))[0]
        return name, tops[name]

    def _read(self, positions: list[int]) -> Iterator[Batch]:
        size = max(1, BATCH_CELLS // len(positions))
        for start in range(0, self._body.num_rows, size):
            block = self._body.slice(start, size)
            cells = {position: _plain(block.column(position)) for position in positions}
            first_row = (self.header_row or 0) + start + 1
            self.source.fraction_read = (start + block.num_rows) / self._body.num_rows
            yield Batch(self, cells, np.arange(first_row, first_row + block.num_rows))


def _plain(cells: pa.Array) -> pa.ChunkedArray:
    return pa.chunked_array([cells if cells.type == pa.float64() else cells.cast(pa.string())])


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    sheet = book.load_sheet(
        name, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
    )
    columns = [column.to_pylist() for column in sheet.to_arrow().columns] if sheet.width else []
    return [[trim(cell or "") for cell in row] for row in zip(*columns, strict=True)]


def _check_size(archive: zipfile.ZipFile, source: Source) -> None:
    """A small sheet can ask for gigabytes: by two cells far apart, or one long text repeated."""
    members = archive.infolist()
    survey = _Survey(source)
    survey.check(text=sum(member.file_size for member in members))
    strings_first = sorted(members, key=lambda m: "sharedstrings" not in m.filename.lower())
    for member in strings_first:
        with source.refusing_damage(), archive.open(member) as stream:
            survey.scan(stream)
    source.charge(survey.text)


class _Survey:
    """Measures a workbook's XML parts as they stream past."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._string_lengths: list[int] = []
        self.text = 0

    def check(self, cells: int = 0, text: int = 0) -> None:
        if cells > MAX_CELLS or text > MAX_TEXT:
            raise LimitError(
                f"The workbook is over the limit of {MAX_CELLS:,} cells or {MAX_TEXT:,} bytes "
                "once expanded. Save it as CSV or Parquet.",
                self._source.role,
            )

    def scan(self, stream: IO[bytes]) -> None:
        self._row = self._column = self._height = self._width = 0
        self._in_sheet = self._in_strings = self._shared = False
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        parser.CharacterDataHandler = self._characters
        try:
            parser.ParseFile(stream)
        except (expat.ExpatError, LookupError, ValueError) as error:
            if isinstance(error, LimitError):
                raise
            # Pictures and printer settings are no XML, and no table is read from them.
            if self._in_sheet or self._in_strings or stream.name.endswith(".xml"):
                raise self._source.error("it is a damaged workbook.") from None

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if name == "c" and self._in_sheet:
            self._cell(attributes)
        elif name == "row" and self._in_sheet:
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif name == "si":
            self._in_strings = True
            self._string_lengths.append(0)
        elif name == "sheetData":
            self._in_sheet = True

    def _cell(self, attributes: dict[str, str]) -> None:
        self._shared = attributes.get("t") == "s"
        row, self._column = self._row, self._column + 1
        if place := re.fullmatch(r"([A-Za-z]+)(\d+)", attributes.get("r", "")):
            row, self._column = int(place[2]), 0
            for letter in place[1].upper():
                self._column = 26 * self._column + ord(letter) - ord("A") + 1
        if row > self._height or self._column > self._width:
            self._height, self._width = max(self._height, row), max(self._width, self._column)
            self.check(cells=self._height * self._width)

    def _characters(self, text: str) -> None:
        if self._in_strings:
            self._string_lengths[-1] += len(text)
        elif self._shared and text.strip().isdigit():
            self.text += self._string_lengths[int(text)]
            self.check(text=self.text)
