"""Write files atomically, and escape text so that it is safe to open in a spreadsheet."""

import codecs
import io
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

import polars as pl
import pyarrow.parquet as pq


@contextmanager
def atomic_write(out: Path) -> Iterator[IO[bytes]]:
    """Open a file for writing. After a failure, the path is left as it was before."""
    if out.exists() and not out.is_file():  # a pipe or a device, such as /dev/stdout
        with out.open("wb") as stream:
            yield stream
        return
    out = out.resolve()
    partial = out.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as stream:
            if out.exists():
                partial.chmod(out.stat().st_mode)
            yield stream
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)


def table_format(out: Path) -> Literal["csv", "parquet"]:
    return "parquet" if out.suffix.lower() == ".parquet" else "csv"


def write_table(
    frames: Iterator[pl.DataFrame], out: Path, format: Literal["csv", "parquet"]
) -> None:
    with atomic_write(out) as stream:
        (_write_parquet if format == "parquet" else _write_csv)(frames, stream)


def _escape_formulas(text: pl.Series) -> pl.Series:
    """Put an apostrophe before any text that a spreadsheet would treat as a formula."""
    is_formula = text.str.contains(r"^[=+\-@\t\r]") & ~text.str.contains(r"^-[0-9]+$")
    return ("'" + text).zip_with(is_formula.fill_null(False), text).alias(text.name)


def _write_csv(frames: Iterator[pl.DataFrame], stream: IO[bytes]) -> None:
    for position, frame in enumerate(frames):
        frame = frame.with_columns(_escape_formulas(c) for c in frame if c.dtype == pl.String)
        frame.columns = _escape_formulas(pl.Series(frame.columns)).to_list()
        stream.write(frame.write_csv(include_header=position == 0).encode())


def sheet_bytes(frame: pl.DataFrame, format: Literal["csv", "xlsx"]) -> bytes:
    """Return a small table for reviewers to fill in.

    In xlsx every cell is formatted as text, so that an id such as 00123 keeps its zeros.
    """
    content = io.BytesIO()
    if format == "csv":
        content.write(codecs.BOM_UTF8)  # otherwise Excel assumes the local code page
        _write_csv(iter([frame]), content)
        return content.getvalue()
    import xlsxwriter

    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet, as_text = book.add_worksheet("Charts"), book.add_format({"num_format": "@"})
        sheet.set_column(0, frame.width - 1, 18, as_text)
        sheet.freeze_panes(1, 0)
        for row, cells in enumerate([frame.columns, *frame.rows()]):
            for column, cell in enumerate(cells):
                if cell is not None:
                    sheet.write_string(row, column, str(cell), as_text)
    return content.getvalue()


def _write_parquet(frames: Iterator[pl.DataFrame], stream: IO[bytes]) -> None:
    first = next(frames).to_arrow()
    with pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(frame.to_arrow())
