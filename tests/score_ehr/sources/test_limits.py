"""Small files that expand to a huge size must reach a limit before memory runs out."""

import gzip
import io
import pickle
import struct
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

from score_ehr.errors import LimitError
from score_ehr.io.cohort_files import ReadLimits
from tests.score_ehr.sources.support import as_parquet, as_xlsx

MEGABYTE = ReadLimits(max_bytes=2**20)
REPEATS = "id,label,A\n" + "p,1,1\n" * 400_000
LONG = "id,label,code\n1,1,A\n2,0,B\n3,0,C\n"
WIDE = "id,label,A,B,C\n1,1,1,0,0\n2,0,0,1,0\n3,0,0,0,1\n"


def zip_of(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cohort.csv", content)
    return packed.getvalue()


def parquet_of_one_text(length, rows):
    text = pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), rows), ["x" * length])
    content = io.BytesIO()
    table = pa.table({"id": text, "label": pa.repeat(1, rows), "A": pa.repeat(1, rows)})
    pq.write_table(table, content, compression="zstd", store_schema=False)
    return content.getvalue()


def workbook_with_a_far_cell():
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "id")
        sheet.write("XFD100000", 1)
    return content.getvalue()


BOMBS = {
    "gzip": (lambda: gzip.compress(REPEATS.encode()), MEGABYTE),
    "zip": (lambda: zip_of(REPEATS), MEGABYTE),
    "gzip in a zip": (lambda: zip_of(gzip.compress(REPEATS.encode())), MEGABYTE),
    "gzipped parquet": (lambda: gzip.compress(b"PAR1" + bytes(2**21)), MEGABYTE),
    "parquet rows": (lambda: parquet_of_one_text(1, 1_000_000), MEGABYTE),
    "parquet text": (lambda: parquet_of_one_text(100_000, 100_000), ReadLimits()),
    "xlsx text": (lambda: as_xlsx([["id", "A"], *[["x" * 30_000, 1]] * 100]), MEGABYTE),
    "xlsx area": (workbook_with_a_far_cell, ReadLimits()),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_decompression_bomb_reaches_a_limit(files, name):
    make, limits = BOMBS[name]
    content = make()
    assert len(content) < 100_000
    assert isinstance(files.refusal(content, limits=limits), LimitError)


@pytest.mark.slow
def test_a_formatted_empty_cell_does_not_make_a_workbook_large(files):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "A"])
        sheet.write_row(1, 0, ["p", 2])
        sheet.write_blank("XFD1048576", None, book.add_format({"bold": True}))
    assert files.read(content.getvalue()).counts == [{"A": 2}]


def statistical_file(path, kind, claimed_rows, codes=1, rows=3):
    """Save a Stata or SPSS file, and overwrite the number of rows in its header."""
    frame = pd.DataFrame({"id": range(rows), **{f"C{n}": 1 for n in range(codes)}})
    getattr(pyreadstat, f"write_{kind}")(frame, path)
    content = bytearray(path.read_bytes())
    struct.pack_into(
        "<i", content, content.index(b"<N>") + 3 if kind == "dta" else 80, claimed_rows
    )
    return bytes(content)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_claimed_number_of_rows_is_checked_before_loading(files, tmp_path, kind):
    error = files.refusal(statistical_file(tmp_path / "saved", kind, 10_000_001))
    assert isinstance(error, LimitError)
    assert "20,000,000 cells" in error.message


def test_the_limits_hold_for_a_file_that_does_not_state_its_rows(files, tmp_path):
    content = statistical_file(tmp_path / "saved", "sav", -1, rows=100)
    assert len(files.read(content, limits=ReadLimits(max_bytes=8000)).ids) == 100
    assert isinstance(files.refusal(content, limits=ReadLimits(max_bytes=7999)), LimitError)


@pytest.mark.slow
def test_a_wide_file_that_does_not_state_its_rows_needs_little_memory(files, tmp_path):
    content = statistical_file(tmp_path / "saved", "sav", -1, codes=1000)
    tracemalloc.start()
    try:
        result = files.read(content)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [len(row) for row in result.counts] == [1000] * 3
    assert peak < 400 * 2**20


def test_an_endless_line_is_rejected(files):
    assert "line is longer" in files.refusal(gzip.compress(b"a" * 2**25, 1)).message


@pytest.mark.parametrize("content", [LONG, WIDE])
@pytest.mark.parametrize("limit", ["max_rows", "max_codes", "max_counts"])
def test_each_limit_allows_its_own_value_and_no_more(files, content, limit):
    assert len(files.read(content, limits=ReadLimits(**{limit: 3})).ids) == 3
    error = files.refusal(content, limits=ReadLimits(**{limit: 2}))
    assert isinstance(error, LimitError)
    assert "limit of 2" in error.message


def test_nested_parquet_cells_are_rejected_unless_ignored(files):
    content = as_parquet([["id", "label", "tags", "A"], ["p", 1, ["x"], 2]])
    assert files.refusal(content).column == "tags"
    assert files.read(content, ignore=["tags"]).counts == [{"A": 2}]


def test_an_error_can_cross_processes(files):
    error = pickle.loads(pickle.dumps(files.refusal("id,label,A\np,1,-1\n")))
    assert (error.field, error.row, error.column) == ("cohort", 2, "A")
