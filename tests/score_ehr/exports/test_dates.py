"""Two-digit years, placeholder dates, and dates that were shifted for de-identification."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from score_ehr.io.cells import CellOrigin, Column
from score_ehr.io.dates import DAY, DateParser, seconds
from score_ehr.io.placeholder_dates import are_placeholders
from score_ehr.options import FileOptions


def parse(*cells, **options):
    column = Column("date", pl.Series(cells), None, CellOrigin("cohort"))
    return DateParser(FileOptions(**options)).parse(column)


@pytest.mark.parametrize(
    ("cell", "day"),
    [
        ("09-FEB-21", "2021-02-09"),
        ("09FEB98", "1998-02-09"),
        ("09-FEB-21 09.30.00.000000 PM", "2021-02-09"),
        ("Feb 9, 55", "1955-02-09"),
        ("2/19/21 14:05", "2021-02-19"),
        ("19/02/21", "2021-02-19"),
        ("09.02.21", "2021-02-09"),
    ],
)
def test_a_two_digit_year_is_in_the_past(cell, day):
    assert parse(cell)[0] // DAY * DAY == seconds(date.fromisoformat(day))


def test_a_two_digit_year_that_may_be_first_needs_the_order(files):
    events = "mrn,code,date\n1,J45,21/02/19\n1,J45,15/08/31\n"
    assert "`date_order`" in files.refusal(events, count_days=True).message
    assert files.read(events, count_days=True, date_order="dmy").counts == [{"J45": 2}]


@pytest.mark.parametrize("year", [2015, 2150, 2900])
@pytest.mark.parametrize("cell", ["9999-12-31", "1900-01-01", "2099-12-31", "0000-00-00"])
def test_placeholders_are_found_among_real_and_shifted_dates(year, cell):
    real = f"{year}-03-04", f"{year}-12-31", f"{year + 1}-01-01"
    assert are_placeholders(parse(cell, *real)).tolist() == [True, False, False, False]


@pytest.mark.parametrize("start", [date(1965, 1, 1), date(2000, 1, 1), date(2100, 1, 1)])
def test_no_day_of_a_continuous_period_is_a_placeholder(start):
    days = [start + timedelta(n) for n in range(110 * 365)]
    assert not are_placeholders(np.array(list(map(seconds, days)))).any()


def test_a_placeholder_is_not_an_index_date(files):
    patients = "mrn,index_date\n1,2020-01-05\n2,1900-01-01\n"
    error = files.refusal("mrn,code,date\n1,J45,2020-01-01\n", patients, window_days_before=30)
    assert (error.row, "unknown date" in error.message) == (3, True)
