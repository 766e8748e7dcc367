"""Two-digit years, placeholder dates, and dates that were shifted for de-identification."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from score_ehr.counting_rules import CountingRules
from score_ehr.io.cells import CellOrigin, Column
from score_ehr.io.dates import DAY, DateParser, seconds
from score_ehr.io.placeholder_dates import are_placeholders
from score_ehr.io.read_context import ReadContext, TrainedInputs
from score_ehr.options import CohortOptions, FileOptions
from score_ehr.workflows.read_cohort import read_cohort
from tests.score_ehr.sources.support import as_parquet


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


def export(folder, births, events):
    (folder / "export").mkdir()
    people = "".join(f"{n},{born}\n" for n, born in enumerate(births, 1))
    (folder / "export/people.csv").write_text("patient_id,birth_date\n" + people)
    rows = "".join(f"{patient},J45.9,{day}\n" for patient, day in events)
    (folder / "export/diagnoses.csv").write_text("patient_id,code,date\n" + rows)
    return folder / "export"


def test_an_age_comes_from_the_last_real_event(files, tmp_path):
    events = [(1, "2020-06-01"), (1, "9999-12-31"), (2, "2021-06-01"), (2, "1900-01-01")]
    folder = export(tmp_path, ["1950-02-03", "1960-02-03"], events)
    result = files.read(folder, covariates=["age", "utilization"])
    assert (result.covariates, result.counts) == ([[70, 1], [61, 1]], [{"J45.9": 2}] * 2)
    assert "2 events" in result.warnings["placeholder_dates"]


@pytest.mark.parametrize(
    ("born", "age", "warning"),
    [
        ("03-FEB-45", 70, None),
        ("03-FEB-24", 91, "100 years earlier"),
        ("2045-02-03", 70, "100 years earlier"),
        ("1900-01-01", 40, "read as missing"),
        ("9999-12-31", 40, "read as missing"),
        ("1715-02-03", 40, "read as missing"),
    ],
)
def test_a_date_of_birth_gives_a_possible_age_or_none(files, tmp_path, born, age, warning):
    folder = export(tmp_path, [born, "1975-02-03"], [(1, "2015-06-01"), (2, "2015-06-01")])
    result = files.read(folder, covariates=["age"])
    message = result.warnings.get("placeholder_dates")
    assert result.covariates == [[age], [40]]
    assert message is None if warning is None else warning in message


def test_a_placeholder_date_does_not_make_a_meds_event_static(files):
    events = [
        ["subject_id", "time", "code"],
        [1, None, "static"],
        [1, datetime(2020, 1, 5), "dated"],
        [1, datetime(9999, 12, 31), "unknown"],
    ]
    labels = [["subject_id", "prediction_time", "boolean_value"], [1, datetime(2020, 5, 1), True]]
    assert files.read(as_parquet(events), as_parquet(labels)).counts == [{"static": 1, "dated": 1}]


@pytest.mark.parametrize(("version", "days"), [(1, "2"), (2, "1")])
def test_an_earlier_model_counts_placeholder_dates_as_it_was_trained(files, version, days):
    trained = TrainedInputs(CountingRules(version=version), lambda code: True, frozenset())
    context = ReadContext(CohortOptions(covariates=["utilization"]), trained=trained)
    events = "mrn,code,date\n1,J45,2020-01-05\n1,J45,9999-12-31\n"
    cohort = read_cohort(files.save(cohort=events), context)
    assert cohort.patient_rows.covariates["utilization"].text.to_list() == [days]
    assert "placeholder_dates" in [warning["code"] for warning in context.warnings]
