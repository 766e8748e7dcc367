"""Small files that expand to a huge size must reach a limit before memory runs out."""

import gzip
import io
import pickle
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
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
