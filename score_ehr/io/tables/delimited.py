"""Read CSV and other delimited text, one block of lines at a time.

Arrow parses the regular blocks. A block that Arrow rejects is parsed by the csv module, which can
distinguish a harmless footer from a malformed row and report the row's number.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from score_ehr.io.cells import CellOrigin
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.base import HEADER_SEARCH_ROWS, RowBatch, Table, find_header, trim
from score_ehr.io.text_encoding import MAX_LINE, TextFile

BLOCK_SIZE = 4 * 2**20
# Every batch has a fixed cost. Only the first block is small, because it is also read as a sample.
_LATER_BLOCK_FACTOR = 3
_MAX_QUOTED_LENGTH = 2**17
# The comma is last so that it loses a tie: a file with semicolons can have decimal commas in
# every row.
_DELIMITERS = "\t;|,"
_DECIMAL_COMMA = re.compile(r";-?(0,\d+|\d+,(\d\d?|\d{4,}))(;|$)", re.MULTILINE)
_TWO_LINES = re.compile(r"(.*)\n?(.*)")
_COMMENT_OR_FOOTER = re.compile(r"\(\d+ rows?( affected)?\)|Completion time: .*|#.*|\x1a")


class DelimitedTable(Table):
    def __init__(self, file: InputFile, context: ReadContext, quoted: bool = True) -> None:
        super().__init__(file, context)
        self._text, self._quoted = TextFile(file, context), quoted
        with self._text.open() as stream:
            sample = self._text.decoded(self._sample(stream))
        self.delimiter = _choose_delimiter(sample)
        self._quoted = quoted or self.delimiter != "\t"
        usual = self._usual_decimal(sample)
        self.origin = CellOrigin(file.role, file.part, context.options.decimal, usual)
        self._locate_header(sample)
        self._log_description()

    def _sample(self, stream: io.TextIOWrapper) -> str:
        sample = ""
        for line in islice(self._text.lines(stream), HEADER_SEARCH_ROWS):
            sample += line
            if len(sample) > MAX_LINE:
                break
        return sample

    def _usual_decimal(self, sample: str) -> str | None:
        """Infer the decimal mark. In a semicolon-separated file, a point may mark thousands."""
        if self.delimiter != ";":
            return "."
        return "," if _DECIMAL_COMMA.search(sample) else None

    def _log_description(self) -> None:
        self.context.log.files[self.file.role] = FileDescription(
            role=self.file.role,
            format="text",
            encoding=self._text.encoding,
            delimiter=self.delimiter,
            header_row=self.header_row,
        )

    def _locate_header(self, sample: str) -> None:
        rows, line_ends = [], []
        for row, line_end in self._records(sample, 1):
            cells = [trim(cell) for cell in row]
            rows.append([] if cells and re.fullmatch("sep=.?", cells[0]) else cells)
            line_ends.append(line_end)
        if not any(map(any, rows)):
            raise self.file.error("it is empty.")
        if sample.lstrip().startswith(("{", "<")):
            raise self.file.error("it looks like JSON or markup, not like a table.")
        position = find_header(rows, self)
        self.header, self.header_row = rows[position], position + 1
        self._header_lines = line_ends[position]
        body = [row for row in rows[position + 1 :] if any(row)]
        # R's write.table leaves the row names' column out of the header.
        longer_rows = [row for row in body if len(row) == len(self.header) + 1]
        if len(longer_rows) == len(body) > 1 and any(row[-1] for row in longer_rows):
            names = {row[0] for row in longer_rows}
            self.header = ["", *self.header] if len(names) == len(body) else self.header
        while not self.header[-1] and not any(any(row[len(self.header) - 1 :]) for row in body):
            self.header = self.header[:-1]

    def _records(self, text: str, first_row: int) -> Iterator[tuple[list[str], int]]:
        """Yield each record with the number of lines read so far."""
        reader = csv.reader(
            io.StringIO(text),
            delimiter=self.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if self._quoted else csv.QUOTE_NONE,
        )
        row = first_row
        try:
            for record in reader:
                yield record, reader.line_num
                row += 1
        except csv.Error:
            cause = "a cell is too long. Check for an unclosed quotation mark."
            raise self.origin.error(cause, row) from None

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        row, size = (self.header_row or 0) + 1, BLOCK_SIZE
        with self._text.open() as stream:
            for _ in range(self._header_lines):
                self._text.line(stream)
            while block := self._next_block(stream, size, row):
                block, size = self._text.decoded(block), _LATER_BLOCK_FACTOR * BLOCK_SIZE
                batch = self._parse_regular(block, positions, row)
                if batch is None:
                    batch, row = self._parse_irregular(block, positions, row)
                else:
                    row += len(batch.rows)
                yield batch
        self._log_description()

    def _next_block(self, stream: io.TextIOWrapper, size: int, first_row: int) -> str:
        """Read a block of complete records, which never ends inside a quoted cell."""
        block = stream.read(size) + self._text.line(stream)
        if not self._quoted or '"' not in block:
            return block
        block = _escape_stray_quotes(block, self.delimiter, len(self.header))
        if block.count('"') % 2 == 0:
            return block
        # A quotation mark opens a cell only at its start; elsewhere it is a plain character.
        start = rf"(?<![^{re.escape(self.delimiter)}\n])"
        closed = re.compile(rf'(?:[^"]++|{start}"(?:[^"]++|"")*+"|(?!{start})")*+')
        end = 0
        while (end := closed.match(block, end).end()) < len(block):  # type: ignore[union-attr]
            more = stream.read(_MAX_QUOTED_LENGTH) + self._text.line(stream)
            if (
                not more
                or len(block) - end > _MAX_QUOTED_LENGTH
                or len(block) > size + 2 * MAX_LINE
            ):
                row = first_row + block.count("\n", 0, end)
                raise self.origin.error("a quotation mark is never closed.", row)
            block += more
        return block

    def _parse_regular(self, block: str, positions: list[int], first_row: int) -> RowBatch | None:
        data, has_quotes = block.encode(), '"' in block
        n_lines = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        # Arrow pads blank lines to full width, and takes a quote after a space literally.
        if n_lines * len(self.header) > len(block) or (
            has_quotes and f'{self.delimiter} "' in block
        ):
            return None
        names = [str(position) for position in range(len(self.header))]
        wanted = [names[position] for position in positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    quote_char='"' if self._quoted and has_quotes else False,
                    newlines_in_values=has_quotes,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if all(re.fullmatch("--+", column[0].as_py()) for column in table.columns):
            return None
        cells = dict(zip(positions, table.columns, strict=True))
        return RowBatch(self, cells, np.arange(first_row, first_row + table.num_rows))

    def _parse_irregular(
        self, block: str, positions: list[int], first_row: int
    ) -> tuple[RowBatch, int]:
        width, records, rows, row = len(self.header), [], [], first_row - 1
        if not block.strip("\n"):
            block, row = "", row + len(block)
        for row, (record, _) in enumerate(self._records(block, first_row), first_row):
            if _is_non_data_line(record, width):
                self.skipped_lines += 1
                continue
            if len(record) < width or any(map(trim, record[width:])):
                cause = f"the header has {width} cells, but this row has {len(record)}."
                if len(record) > width:
                    cause += f" A cell that holds {self.delimiter!r} needs quotation marks."
                raise self.origin.error(cause, row)
            records.append(record)
            rows.append(row)
        cells = {
            position: pa.chunked_array([[record[position] for record in records]], pa.string())
            for position in positions
        }
        return RowBatch(self, cells, np.array(rows, dtype=np.int64)), row + 1


def _escape_stray_quotes(block: str, delimiter: str, width: int) -> str:
    """Escape quotation marks that start a cell but are not meant as quoting.

    Tab-separated exports often use no quoting. A quotation mark is taken literally if its line and
    the next line are both complete rows.
    """

    def escaped(cell: re.Match[str]) -> str:
        start = block.rfind("\n", 0, cell.start()) + 1
        lines = _TWO_LINES.match(block, start).groups()  # type: ignore[union-attr]
        are_rows = all(line.count(delimiter) == width - 1 for line in lines if line)
        return f'""{cell[0]}"' if are_rows else cell[0]

    if delimiter not in "\t|":
        return block
    mark = re.escape(delimiter)
    return re.sub(rf'"(?<![^{mark}\n]")[^"{mark}\n]*+(?!")', escaped, block)


def _is_non_data_line(record: list[str], width: int) -> bool:
    """Whether this is a blank line, a comment, or an SQL client's separator line or footer."""
    if len(record) == 1 < width and _COMMENT_OR_FOOTER.fullmatch(trim(record[0])):
        return True
    return all(not trim(cell).strip("-+") for cell in record)


def _choose_delimiter(sample: str) -> str:
    if declaration := re.match(r'"?sep=([\t;|,])', sample):
        return declaration[1]
    lines = [line for line in re.sub(r'"[^"]*"', "q", sample).split("\n") if line.strip()]

    def regularity(delimiter: str) -> tuple[int, int]:
        """Return a score for how consistently the lines use it, and its usual count per line."""
        widths = Counter(line.count(delimiter) for line in lines if delimiter in line)
        width, agreeing = widths.most_common(1)[0] if widths else (0, 0)
        # Every line with the delimiter counts, so that one malformed row cannot change the choice.
        return widths.total() + agreeing, width

    best = max(_DELIMITERS, key=regularity)
    if any(regularity(best)):
        return best
    return " " if regularity(" ")[0] >= 2 * len(lines) - 1 > 1 else ","
