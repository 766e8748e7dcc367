"""Columns that are not codes, rows that are not patients, and values that are easily misread."""

import random
from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from score_ehr.errors import CohortError
from score_ehr.features.covariates import Covariate
from score_ehr.features.patient import Patient
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_csv, rows_of

CODES = ["J45", "F32", "K21", "M54"]


def wide(**extra):
    rng = random.Random(0)
    counts = [[rng.randrange(4) for _ in CODES] for _ in range(30)]
    rows = [
        [f"p{n}", n % 2, *row, *(make(n, row) for make in extra.values())]
        for n, row in enumerate(counts)
    ]
    return as_csv([["patient_id", "label", *CODES, *extra], *rows])


def counted_codes(result):
    return {code for row in result.counts for code in row}


@pytest.mark.parametrize(
    "name", ["Unnamed: 0", "Unnamed: 0.1", "X", "X.1", "...2", "index", "__index_level_0__", "mrn"]
)
def test_row_numbers_and_ids_are_detected_by_name_in_any_position(files, name):
    result = files.read(wide(**{name: lambda n, _: 7 * n + 1}))
    assert (counted_codes(result), result.warnings) == (set(CODES), {})


@pytest.mark.parametrize(
    ("make", "what"), [(lambda n, _: 30 - n, "row numbers"), (lambda _, row: sum(row), "total")]
)
def test_row_numbers_and_totals_are_detected_by_their_values(files, make, what):
    result = files.read(wide(v9=make))
    assert counted_codes(result) == set(CODES)
    assert what in result.warnings["not_a_code"]


def test_a_code_called_x_is_a_code(files):
    assert "X" in counted_codes(files.read(wide(X=lambda n, _: n % 3)))


@pytest.mark.parametrize(
    "make",
    [
        lambda n, _: 2015 + n % 9,
        lambda n, _: 135 + n % 11 if n % 5 else "",
        lambda n, _: 5 + n % 4,  # HbA1c
        lambda n, _: 7 * n % 40,  # the row numbers of a filtered, shuffled table
    ],
)
def test_years_and_lab_values_are_a_warning(files, make):
    assert "'v9'" in files.read(wide(v9=make)).warnings["doubtful_code_columns"]


@pytest.mark.parametrize("name", ["PatientAge", "visitId", "index_age", "cv_fold", "n_visits"])
def test_a_name_that_does_not_look_like_a_code_is_a_warning(files, name):
    warnings = files.read(wide(**{name: lambda n, _: n % 5})).warnings
    assert repr(name) in warnings["doubtful_code_columns"]


def test_a_common_code_causes_no_warning(files):
    counts = np.random.default_rng(0).poisson(8, 30)
    assert not files.read(wide(Haemorrhage=lambda n, _: counts[n])).warnings


def as_long(wide_table):
    header, *rows = rows_of(wide_table)
    cells = [[row[0], *cell] for row in rows for cell in zip(header[2:], row[2:], strict=True)]
    return as_csv([["patient_id", "code", "count"], *cells])


@pytest.mark.parametrize(
    ("name", "make"), [("v9", lambda _, row: sum(row)), ("age", lambda n, _: 40 + n % 20)]
)
def test_a_total_or_age_in_a_long_table_is_a_warning(files, name, make):
    table = as_long(wide(**{name: make}))
    assert repr(name) in files.read(table).warnings["doubtful_code_columns"]
    assert not files.read(table, ignore=[name]).warnings


def test_an_event_may_have_the_name_of_a_measurement(files):
    assert not files.read(as_long(wide(BMI=lambda n, _: n % 3))).warnings


@pytest.mark.parametrize("convert", [lambda table: table, as_long])
def test_a_row_of_totals_is_rejected_under_any_name(files, convert):
    rows = rows_of(wide())
    totals = [sum(int(row[j]) for row in rows[1:]) for j in range(2, 6)]
    with pytest.raises(CohortError, match="'All' are the totals"):
        files.read(convert(as_csv([*rows, ["All", "", *totals]])))


def test_missing_codes_are_skipped_but_na_counts_with_a_warning(files):
    result = files.read("mrn,code\n1,J45\n1,NA\n2,nan\n2,.\n2,None\n2,-\n2,(null)\n")
    assert result.counts == [{"J45": 1, "NA": 1}, {}]
    assert "sodium" in result.warnings["na_code"]


@pytest.mark.parametrize(
    ("cell", "codes"),
    [
        ("J45.9, F32", ["J45.9", "F32"]),
        ("4280 25000 V4581", ["4280", "25000", "V4581"]),
        ("195967001;44054006", ["195967001", "44054006"]),
        ("['J45.9', 'F32']", ["J45.9", "F32"]),
        ("{J45.9}", ["J45.9"]),
        ("cough|K21", ["cough", "K21"]),
        ("cough, chronic", ["cough, chronic"]),
        ("428,0", ["428,0"]),
        ("B12 deficiency", ["B12 deficiency"]),
    ],
)
def test_a_list_in_a_cell_is_counted_as_its_codes(files, cell, codes):
    result = files.read(as_csv([["mrn", "code"], [1, cell], [2, "cough"]]))
    assert result.counts == [dict.fromkeys(codes, 1), {"cough": 1}]
    assert not result.warnings


def test_a_count_column_called_index_is_named_as_unused(files):
    assert "'index'" in files.read("id,code,index\n1,J45,4\n").warnings["no_count_column"]
    assert not files.read("index,id,code\n0,1,J45\n").warnings


def test_a_stray_quotation_mark_does_not_lose_rows(files):
    text = 'mrn\tnote\tcode\n1\t"as before\tJ45\n1\t-\tJ45\n1\t5 ft 2"\tJ45\n2\t"two\nlines"\tF32\n'
    assert files.read(text).counts == [{"J45": 3}, {"F32": 1}]


@pytest.mark.parametrize(
    "when",
    [
        *(
            "20230915213000",
            "202309152130",
            "20230915213000.25-0600",
            "20230915T213000Z",
            "20230915.0",
        ),
        *("15-SEP-2023 09.30.00.000000 PM", "2023-09-15 21:30:00 MDT", "Sep 15 2023 9:30:00:000PM"),
    ],
)
def test_timestamps_fall_on_their_day(files, when):
    window = {"window_days_before": 0, "window_days_after": 0}
    result = files.read(
        f"mrn,code,date\n1,J45,{when}\n", "mrn,label,index_date\n1,1,2023-09-15\n", **window
    )
    assert result.counts == [{"J45": 1}]


@pytest.mark.parametrize(("when", "mentions_year"), [("99/09/23", True), ("soon", False)])
def test_a_date_error_mentions_the_year_only_if_it_may_be_first(files, when, mentions_year):
    error = files.refusal(f"mrn,code,date\n1,J45,{when}\n", covariates=["utilization"])
    assert ("four-digit year" in error.message) == mentions_year


@pytest.mark.parametrize(
    ("name", "value", "number"),
    [
        ("female", "F", 1),
        ("female", "M", 0),
        ("is_male", "F", 0),
        ("sex_f", "female", 1),
        ("smoker", "F", 0),
    ],
)
def test_f_is_female_where_the_covariate_is_about_sex(name, value, number):
    assert Covariate(name=name, means=[0.5]).encode_value(value, []) == [number]


def test_f_is_rejected_where_the_name_does_not_say_which_sex_is_one():
    with pytest.raises(CohortError, match="'F' is not a number"):
        Covariate(name="sex", means=[0.5]).encode_value("F", [])


def test_f_means_false_in_a_column_with_t(files):
    result = files.read("mrn,female,J45\n1,T,1\n2,F,1\n", covariates=["female"])
    assert result.covariates == [[1], [0]]


def test_a_category_of_letters_takes_a_derived_flag():
    female = Covariate(name="female", levels=["M", "F"], means=[0.4])
    assert [female.encode_value(value, []) for value in (1, 0, "female")] == [[1], [0], [1]]


def test_quoted_and_blank_counts_are_read_as_in_a_file(trained):
    covariates = {"age": 50, "female": 1, "utilization": 3}
    sent = [
        {clinic.ANCHOR: 3},
        {clinic.ANCHOR: "3", clinic.DRUG: None},
        {clinic.ANCHOR: "3.0", clinic.DRUG: ""},
    ]
    scores = trained("omop").score_patients(
        [Patient(counts, covariates) for counts in sent], counted=True
    )
    assert [score.counted["counts"] for score in scores] == [sent[0]] * 3


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_sas_stata_and_spss_files_are_read(files, tmp_path, kind):
    frame = pd.DataFrame(
        {
            "mrn": ["007", "008"],
            "code": ["J45", "F32"],
            "date": [date(2023, 1, 2)] * 2,
            "n": [2, 1],
            "label": [1, 0],
        }
    )
    options = {}
    if kind != "xport":
        frame["label"], options["variable_value_labels"] = (
            [1, 2],
            {"label": {1: "case", 2: "control"}},
        )
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "saved", **options)
    result = files.read(tmp_path / "saved", covariates=["utilization"])
    assert (result.ids, result.labels, result.counts) == (
        ["007", "008"],
        [1, 0],
        [{"J45": 2}, {"F32": 1}],
    )
    assert "damaged" in files.refusal((tmp_path / "saved").read_bytes()[:150]).message


@pytest.mark.parametrize(
    ("vectors", "expected"),
    [
        (
            "concept_id,code,a,b\n4001,1,0.5,1.5\n4002,2,2.5,3.5\n",
            {"1": [0.5, 1.5], "2": [2.5, 3.5]},
        ),
        ("code,a,b,seen\n1,0.5,1.5,912\n2,2.5,3.5,14\n", {"1": [0.5, 1.5], "2": [2.5, 3.5]}),
        (",0,1,2\n1,0.5,1.5,2.5\n", {"1": [0.5, 1.5, 2.5]}),
    ],
)
def test_an_embedding_has_no_id_among_its_dimensions(files, vectors, expected):
    assert files.read("mrn,1,2\na,1,1\nb,2,1\n", embeddings=vectors).embeddings == expected
