"""Ordinary values that must be read, and placeholders that must not be taken for data."""

import random

import pandas as pd
import pytest

import score_ehr
from score_ehr.errors import CohortError
from score_ehr.features.covariates import Covariate
from tests.score_ehr.sources.support import as_csv, as_parquet

CODES = ["J45", "F32", "K21", "M54"]


def cohort(rows=60):
    rng = random.Random(1)
    counts = {code: [rng.choice([0, 0, 1, 2, 5]) for _ in range(rows)] for code in CODES}
    return pd.DataFrame({"mrn": [f"p{n}" for n in range(rows)], **counts})


def csv_of(frame):
    return frame.to_csv(index=False)


def with_labels(*answers):
    return as_csv([["mrn", "J45", "label"], *([n, 1, a] for n, a in enumerate(answers))])


@pytest.mark.parametrize(
    ("name", "cell", "age"),
    [
        *(("age", cell, 90) for cell in ("> 89", ">89", "90+", ">=90", "≥ 90", "90 or older")),
        ("AgeAtIndex", "85+", 85),
        ("edad", ">89", 90),
    ],
)
def test_a_top_coded_age_is_the_lowest_age_of_its_group(files, name, cell, age):
    result = files.read(f"mrn,{name},J45\n1,{cell},1\n2,{cell},1\n3,41,2\n", covariates=[name])
    assert result.covariates == [[age], [age], [41]]
    assert Covariate(name=name, means=[60]).encode_value(cell, []) == [age]


def test_age_bands_are_categories(files):
    result = files.read("mrn,age,J45\n1,65+,1\n2,65+,1\n3,18-64,2\n", covariates=["age"])
    assert result.covariate_columns == ["age=18-64"]


def test_a_censored_measurement_is_not_read_as_an_age():
    with pytest.raises(CohortError, match="is not a number"):
        Covariate(name="dosage", means=[60]).encode_value(">60", [])


@pytest.mark.parametrize(
    ("case", "control"),
    [("Checked", "Unchecked"), ("1 - Yes", "2 - No"), ("Ja", "Nein"), ("Case (2)", "non_case")],
)
def test_common_codings_of_labels_are_read(files, case, control):
    assert files.read(with_labels(case, control, "")).labels == [1, 0, -1]


@pytest.mark.parametrize(
    ("answers", "cases", "controls", "labels"),
    [
        (("2.0", "1", ""), ["2"], ["1"], [1, 0, -1]),
        (("0", "1"), ["0"], ["1"], [1, 0]),
        (("1", "-1"), [], ["-1"], [1, 0]),
        (("Probable", "possible", "no"), ["probable", "possible"], [], [1, 1, 0]),
    ],
)
def test_a_coding_of_labels_can_be_declared(files, answers, cases, controls, labels):
    result = files.read(with_labels(*answers), case_values=cases, control_values=controls)
    assert result.labels == labels


@pytest.mark.parametrize(
    ("answers", "options"),
    [
        ((1, 2), {}),
        ((2, 1), {"case_values": ["2"]}),
        ((1, 0), {"case_values": ["2"], "control_values": ["1"]}),
        ((1, 0), {"case_values": ["1"], "control_values": ["1.0"]}),
    ],
)
def test_a_number_of_unclear_meaning_is_not_a_label(files, answers, options):
    assert "`control_values`" in files.refusal(with_labels(*answers), **options).message


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_a_saved_model_remembers_its_coding_of_labels(tmp_path):
    frame = cohort(120)
    frame["label"] = 1 + (frame["J45"] + frame["F32"] > 2)
    score_ehr.train(frame, case_values="2", control_values="1").save(tmp_path / "model")
    model = score_ehr.load(tmp_path / "model")
    remembered = model.evaluate(frame)["auc"]["value"]
    usual = frame.assign(label=frame["label"] - 1)
    assert remembered > 0.8
    assert remembered == model.evaluate(usual, case_values="1")["auc"]["value"]


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("Yes", "no"), (True, False)])
def test_true_counts_once(files, words):
    rows = [["mrn", "J45", "F32"], ["a", *words], ["b", None, words[0]]]
    for save in (as_csv, as_parquet):
        result = files.read(save(rows))
        assert (result.counts, result.summary["blank_counts"]) == ([{"J45": 1}, {"F32": 1}], 1)


@pytest.mark.parametrize("cell", ["(null)", "-", "?", "UNKNOWN", "<Missing>", "#REF!"])
def test_a_word_for_a_missing_id_is_rejected(files, cell):
    error = files.refusal(f"mrn,code\na,J45\n{cell},J45\n")
    assert (error.row, "not a valid id" in error.message) == (3, True)


@pytest.mark.parametrize(
    ("patient", "events", "is_placeholder"),
    [("-1", 1, True), ("0", 40, True), ("999999", 40, True), ("0", 3, False), ("77", 40, False)],
)
def test_a_number_for_a_missing_id_is_a_warning(files, patient, events, is_placeholder):
    others = "".join(f"{n},F32\n" for n in range(1, 30))
    result = files.read(f"mrn,code\n{others}" + f"{patient},J45\n" * events)
    assert ("placeholder_values" in result.warnings) == is_placeholder


def test_the_first_of_a_few_patients_may_have_the_longest_record(files):
    assert not files.read("mrn,J45\n0,40\n1,2\n").warnings


@pytest.mark.parametrize(
    ("counts", "is_placeholder"),
    [([999], True), ([99] * 3, True), ([8888], True), ([999, 450, 700], False), ([640], False)],
)
def test_a_count_that_marks_missing_data_is_a_warning(files, counts, is_placeholder):
    frame = cohort()
    frame.loc[: len(counts) - 1, "K21"] = counts
    message = files.read(csv_of(frame)).warnings.get("placeholder_values", "")
    assert (f"count of {counts[0]}," in message and "'K21'" in message) == is_placeholder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_a_count_that_marks_missing_data_is_a_warning_in_scoring():
    frame = cohort(120)
    model = score_ehr.train(frame, anchors="J45")
    frame.loc[0, CODES] = 999
    with pytest.warns(score_ehr.ScoreWarning, match="count of 999"):
        model.predict(frame)


@pytest.mark.parametrize(
    ("name", "value", "is_placeholder"),
    [("age", 999, True), ("age", -1, True), ("age", 99, False), ("bmi", 9999, True)],
)
def test_a_covariate_that_marks_missing_data_is_a_warning(files, name, value, is_placeholder):
    frame = cohort().assign(**{name: [value, *range(20, 79)]})
    result = files.read(csv_of(frame), covariates=[name])
    assert ("placeholder_values" in result.warnings) == is_placeholder
    warnings = []
    Covariate(name=name, means=[50]).encode_value(value, warnings)
    assert bool(warnings) == is_placeholder


def test_small_values_that_are_never_zero_are_a_warning_unless_they_are_an_anchor(files):
    table = csv_of(cohort().assign(crea=[1, 1, 2, 1, 2, 3] * 10))
    assert "'crea'" in files.read(table).warnings["doubtful_code_columns"]
    assert "doubtful_code_columns" not in files.read(table, anchors=["cr*"]).warnings


@pytest.mark.parametrize("rows", [4, 60])
def test_the_margins_of_a_crosstab_are_not_counted(files, rows):
    events = cohort(rows).melt("mrn")
    table = pd.crosstab(events.mrn, events.variable, events.value, aggfunc="sum", margins=True)
    assert "'All' are the totals" in files.refusal(table.to_csv()).message
    assert "'All' are the totals" in files.refusal(table[1:].to_csv()).message
    result = files.read(table[:-1].drop(columns="M54").to_csv())
    assert "'All' holds the total" in result.warnings["not_a_code"]
    assert not any("All" in row for row in result.counts)


def test_all_may_be_a_leukaemia(files):
    assert files.read("mrn,ALL,J45\na,1,2\nb,3,0\n").counts[1] == {"ALL": 3}


VISITS = "mrn,J45\na,1\na,1\na,1\nb,2\nb,2\nc,0\n"


@pytest.mark.parametrize(
    ("table", "charts"),
    [
        (VISITS, "mrn,label\na,1\nb,0\nc,0\n"),
        (VISITS, "mrn,label\na,1\na,1\na,1\nb,0\nb,0\nc,0\n"),
        ("mrn,J45,label\na,1,1\na,1,1\na,1,1\nb,2,0\nb,2,0\nc,0,0\n", None),
    ],
)
def test_visits_with_equal_counts_are_not_reviews(files, table, charts):
    result = files.read(table, charts)
    assert (result.labels, result.summary["agreement"]) == ([1, 1, 1, 0, 0, 0], None)


def test_two_reviews_of_a_patient_with_several_visits_are_one_chart(files):
    result = files.read(VISITS, "mrn,label\na,1\na,1\nb,0\nc,0\nc,0\n")
    assert (result.labels, result.summary["agreement"]["charts"]) == ([1, 1, 1, 0, 0, 0], 2)
