"""Measure how large a workbook would be in memory, without loading it.

A small file can need gigabytes if two cells are far apart, or if one long text is repeated.
"""

import re
import zipfile
from typing import IO
from xml.parsers import expat

from score_ehr.errors import LimitError
from score_ehr.io.input_files import InputFile

MAX_CELLS = 20_000_000
MAX_TEXT = 2**30


class WorkbookSize:
    """Measures a workbook while its XML parts are streamed."""

    def __init__(self, file: InputFile) -> None:
        self._file = file
        self._string_lengths: list[int] = []
        self.text = self.error_cells = 0

    def check(self, cells: int = 0, text: int = 0) -> None:
        if cells > MAX_CELLS or text > MAX_TEXT:
            raise LimitError(
                f"The workbook is over the limit of {MAX_CELLS:,} cells or {MAX_TEXT:,} bytes "
                "once expanded. Save it as CSV or Parquet.",
                self._file.role,
            )

    def scan(self, stream: IO[bytes]) -> None:
        self._row = self._cell_row = self._column = self._height = self._width = 0
        self._in_sheet = self._in_strings = self._is_shared_string = False
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        parser.CharacterDataHandler = self._characters
        try:
            parser.ParseFile(stream)
        except LimitError:
            raise
        except (expat.ExpatError, LookupError, ValueError):
            # Pictures and printer settings are not XML, and no table is read from them.
            if self._in_sheet or self._in_strings or stream.name.endswith(".xml"):
                raise self._file.error("it is a damaged workbook.") from None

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
        elif name in ("v", "is", "f") and self._in_sheet:
            self._include_cell()

    def _cell(self, attributes: dict[str, str]) -> None:
        self._is_shared_string = attributes.get("t") == "s"
        self.error_cells += attributes.get("t") == "e"
        self._cell_row, self._column = self._row, self._column + 1
        if reference := re.fullmatch(r"([A-Za-z]+)(\d+)", attributes.get("r", "")):
            self._cell_row, self._column = int(reference[2]), 0
            for letter in reference[1].upper():
                self._column = 26 * self._column + ord(letter) - ord("A") + 1

    def _include_cell(self) -> None:
        """Extend the sheet to a cell with content. A cell that is only formatted is not loaded."""
        if self._cell_row > self._height or self._column > self._width:
            self._height = max(self._height, self._cell_row)
            self._width = max(self._width, self._column)
            self.check(cells=self._height * self._width)

    def _characters(self, text: str) -> None:
        if self._in_strings:
            self._string_lengths[-1] += len(text)
        elif self._is_shared_string and text.strip().isdigit():
            self.text += self._string_lengths[int(text)]
            self.check(text=self.text)


def measure_workbook(archive: zipfile.ZipFile, file: InputFile) -> WorkbookSize:
    members = archive.infolist()
    size = WorkbookSize(file)
    size.check(text=sum(member.file_size for member in members))
    strings_first = sorted(members, key=lambda m: "sharedstrings" not in m.filename.lower())
    for member in strings_first:
        with file.reporting_read_errors(), archive.open(member) as stream:
            size.scan(stream)
    file.record_size(size.text)
    return size
