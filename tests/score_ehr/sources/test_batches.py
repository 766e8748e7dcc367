"""A long table gives the same counts and errors however it is cut into batches."""

import random
from collections import Counter, defaultdict

import pytest

from score_ehr.io.tables import delimited, parquet
from tests.score_ehr.sources.support import as_csv, as_parquet

HEADER = ["patient_id", "label", "code", "count"]


@pytest.fixture(params=["csv", "parquet"])
def in_batches(request, monkeypatch):
    """Saves rows so that they are read about 40 at a time."""
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 500)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 40)
    if request.param == "csv":
        return as_csv
    return lambda rows: as_parquet(rows, row_group_size=15)


def events(size=120, n_patients=11):
    rng = random.Random(0)
    patients = [rng.randrange(n_patients) for _ in range(size)]
    return [[f"p{p}", str(p % 2), f"C{rng.randrange(5)}", str(rng.randint(1, 4))] for p in patients]


def assert_counts_are_those_of(rows, result):
    expected = defaultdict(Counter)
    for patient, _, code, count in rows:
        expected[patient.strip()][code.strip()] += int(count or 0)
    assert result.ids == list(expected)
    assert result.counts == [dict(+counts) for counts in expected.values()]


def test_ids_and_codes_may_be_padded_in_some_batches(files, in_batches):
    rows = events()
    for row in rows[50:70]:
        row[0], row[2] = f" {row[0]}", f"{row[2]} "
    assert_counts_are_those_of(rows, files.read(in_batches([HEADER, *rows])))


def test_ids_that_rarely_repeat_are_counted(files):
    rows = events(2500, 50_000)
    assert_counts_are_those_of(rows, files.read(as_csv([HEADER, *rows])))


def test_the_largest_count_is_kept(files):
    rows = [*events(), ["p1", "1", "C9", str(10**12)]]
    assert_counts_are_those_of(rows, files.read(as_csv([HEADER, *rows])))


def test_every_blank_count_is_reported(files, in_batches):
    rows = events()
    for row in rows[60:67]:
        row[3] = ""
    result = files.read(in_batches([HEADER, *rows]))
    assert result.warnings["blank_counts"].startswith("7 blank")


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        (0, "NULL", "is not a valid id"),
        (0, "", "is not a valid id"),
        (0, "Total", "row of totals"),
        (1, "", "differs from an earlier row"),
        (2, "1.2E+14", "has been rounded"),
        (3, "-1", "is negative"),
    ],
)
def test_an_error_names_the_first_bad_row(files, in_batches, column, cell, cause):
    rows = events()
    rows[101][column] = rows[103][column] = cell
    error = files.refusal(in_batches([HEADER, *rows]))
    assert cause in error.message
    assert error.row == (103 if in_batches is as_csv else 102)


@pytest.mark.parametrize("n_codes", [2, 300])
def test_small_row_groups_with_different_dictionaries_are_joined(files, n_codes):
    rows = [[f"p{k // 30}", f"C{k // 20}x{k % n_codes}"] for k in range(300)]
    table = [["patient_id", "code"], *rows]
    joined = files.read(as_parquet(table, row_group_size=20), min_patients=1)
    assert joined.content() == files.read(as_csv(table), min_patients=1).content()
