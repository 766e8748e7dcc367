"""Scoring patients who have lab values, or who lack them."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import score_ehr
from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.scoring.drift import ScoreTotals
from score_ehr.workflows.sample import read_records
from score_ehr.workflows.scoring_input import read_for_scoring
from tests.score_ehr.labs.support import (
    A1C,
    CREATININE,
    OTHER_CODES,
    long,
    result,
    score,
    train,
    wide,
    with_warnings,
)


def test_gamma_rises_with_the_value(model):
    gammas = [score(model, {A1C: result(value, "%")}).gamma for value in (5.0, 5.6, 6.5, 8, 9.5)]
    assert gammas == sorted(set(gammas))


def test_repeated_results_count_as_tests_and_not_as_a_higher_value(model):
    counts = {OTHER_CODES[0]: 1, A1C: 2}
    gammas = {score(model, {A1C: sent}, counts).gamma for sent in ([7], [7] * 30, [5, 7, 12])}
    assert len(gammas) == 1
    assert score(model, {A1C: [7] * 3}).counted["counts"][A1C] == 3
    assert score(model, {A1C.lower(): [7] * 3}, counts).counted["counts"][A1C] == 2
    from_wide, _ = train(wide())
    assert score(from_wide, {A1C: [7] * 30}).gamma == score(from_wide, {A1C: 7}).gamma


@pytest.mark.parametrize(
    ("sent", "message"),
    [
        (result(88, "µmol/L"), "cannot be converted exactly. The model expects 'mg/dL'"),
        (result(1.0, "mmol/L"), "cannot be converted exactly"),
        (result("88 umol/L"), "cannot be converted exactly"),
        (result(88), "may be in another unit"),
        (result(9999, "mg/dL"), "placeholder"),
        (result(-1, "mg/dL"), "impossible"),
        (result(1e308, "g/dL"), "impossible"),
        (result("haemolysed"), "not numbers"),
        (result("1,234"), "decimal mark"),
    ],
)
def test_a_value_that_cannot_be_trusted_is_left_out_with_a_warning(model, sent, message):
    scored = score(model, {A1C: 7, CREATININE: sent})
    without = score(model, {A1C: 7, CREATININE: result(None)})
    assert (scored.gamma, without.warnings) == (without.gamma, [])
    assert [message in text for text in scored.warnings] == [True]


def test_an_extreme_value_in_the_right_unit_is_used(model):
    scored = score(model, {A1C: 7, CREATININE: result(9, "mg/dL")})
    assert scored.counted["measurements"][CREATININE] == {"value": 9, "unit": "mg/dL"}
    assert "counted as very high" in scored.warnings[0]


def test_a_result_above_a_limit_is_never_low(model):
    censored, low, typical = (
        score(model, {A1C: sent}) for sent in (">4", 4.5, wide()[A1C].median())
    )
    assert censored.counted["measurements"][A1C]["value"] == ">4"
    assert abs(censored.gamma - typical.gamma) < 0.2 * abs(censored.gamma - low.gamma)


@pytest.mark.parametrize(
    "sent", [[{"value": [7]}], [{"valeu": 7}], [{"value": 7, "unit": 1}], [[7]]]
)
def test_a_malformed_result_is_rejected(model, sent):
    with pytest.raises(score_ehr.CohortError, match="A result of") as error:
        score(model, {A1C: sent})
    assert error.value.field == f"measurements.{A1C}"


def test_an_unknown_analyte_is_an_unknown_code(model):
    assert score(model, {A1C: 7, "LOINC:1-1": 3}).unknown_codes == ["LOINC:1-1"]


def test_a_patient_in_a_batch_gets_the_same_result(model):
    sent = [{A1C: 9}, {}, {CREATININE: result(88, "umol/L"), A1C: [5, 6]}] * 300
    patients = [Patient({OTHER_CODES[0]: 1}, measurements=each) for each in sent]
    together = model._trained.score_patients(patients)
    for patient, scored in zip(patients[-3:], together[-3:], strict=True):
        (alone,) = model._trained.score_patients([patient])
        assert (scored.gamma, scored.warnings) == (pytest.approx(alone.gamma), alone.warnings)


def test_the_explanation_gives_the_name_value_and_unit():
    names = pl.DataFrame({"code": [A1C], "name": ["Hemoglobin A1c"]})
    model, _ = train(long(wide()), code_names=names)
    scored, without = score(model, {A1C: [8.5, 9.5]}), score(model, {})
    logit = np.log(scored.gamma / (1 - scored.gamma)) - np.log(without.gamma / (1 - without.gamma))
    assert scored.explanation["codes"][0] == {
        **{"code": A1C, "name": "Hemoglobin A1c", "count": 2, "value": 9, "unit": "%"},
        "log_odds": pytest.approx(logit, abs=1e-4),
    }
    assert "Hemoglobin A1c (high values)" in [code["name"] for code in model.report["top_codes"]]
    row = wide().filter(pl.col(A1C) > 9).head(1)
    for table, _ in (with_warnings(method, long(row)) for method in (model.explain, model.counted)):
        shown = table.filter(kind="measurement", name=A1C)["value"].to_list()
        assert shown == [f"{row[A1C][0]:g} %"]


def test_a_model_says_when_the_values_are_missing(model):
    cohort = long(wide(seed=1))
    assert with_warnings(model.predict, cohort)[1] == {}
    others_only = cohort.with_columns(value=pl.when(pl.col("code") != A1C).then("value"))
    for lacking in (cohort.drop("value", "unit"), cohort.drop("value").head(3), others_only):
        assert A1C in with_warnings(model.predict, lacking)[1]["missing_lab_values"]
    assert "relies on the values" in score(model, {}, {A1C: 1}).warnings[0]


def test_a_file_in_another_unit_warns(model):
    is_a1c = pl.col("code") == A1C
    ifcc = ((pl.col("value").cast(pl.Float64) - 2.15) * 10.929).cast(pl.String)
    converted = long(wide(seed=1)).with_columns(value=pl.when(is_a1c).then(ifcc).otherwise("value"))
    for unit in ("mmol/mol", None):
        cohort = converted.with_columns(unit=pl.when(is_a1c).then(pl.lit(unit)).otherwise("unit"))
        assert "The model expects '%'" in with_warnings(model.predict, cohort)[1]["lab_units"]


def test_drift_notices_a_shift_of_an_analyte_that_matters(model):
    def drift(code):
        shifted = wide(seed=1).with_columns(pl.col(code) * 0.85)
        return with_warnings(model.predict, long(shifted))[1].get("drift")

    assert f"of the values of '{A1C}' are low" in drift(A1C)
    assert drift(CREATININE) is None


def test_requests_and_files_give_the_same_drift_totals(model, tmp_path):
    table, trained = wide(60, seed=2), model._trained
    long(table).write_csv(tmp_path / "cohort.csv")
    from_file = read_for_scoring(trained, CohortFiles(tmp_path / "cohort.csv"), None).totals
    rows = table.drop("patient_id", "truth").to_dicts()
    patients = [
        Patient(row, measurements={c: row.pop(c) for c in (A1C, CREATININE)}) for row in rows
    ]
    contributions = [scored.drift_contribution for scored in trained.score_patients(patients)]
    totals = ScoreTotals.of_patients(contributions, trained.anchor_columns)
    assert (totals.anchors, totals.lab_values) == (from_file.anchors, from_file.lab_values)
    assert totals.lab_values[A1C][0] == table[A1C].count()
    assert totals.anchors[f"{A1C}:high"] > 0


def test_only_results_in_the_window_are_used_and_shown(tmp_path):
    cohort = long(wide()).with_columns(date=date(2020, 6, 1))
    history = [(date(2019, 1, 1), "12"), (date(2020, 5, 1), "6"), (date(2020, 6, 1), ">7")]
    results = [
        {"patient_id": "p", "code": A1C, "count": 1, "value": value, "unit": "%", "date": day}
        for day, value in history
    ]
    cohort = pl.concat([cohort, pl.DataFrame(results)], how="diagonal_relaxed")
    patients = cohort.select("patient_id", index_date=date(2020, 6, 1)).unique()
    window = {"window_days_before": 60, "window_days_after": 0}
    model, _ = train(cohort, patients=patients, **window)
    counted, _ = with_warnings(model.counted, cohort, patients=patients)
    assert counted.filter(patient_id="p", kind="measurement")["value"].to_list() == ["6.5 %"]

    files = CohortFiles(tmp_path / "cohort.csv", tmp_path / "patients.csv")
    cohort.write_csv(files.cohort)
    patients.write_csv(files.patients)
    records = read_records(files, TrainingConfig(**window), ReadLimits())
    (chart,) = records.of_charts(records.patient_rows.keys().filter(patient_id="p"))
    assert chart["codes"][0]["results"] == [
        {"value": ">7", "unit": "%", "date": "2020-06-01"},
        {"value": 6, "unit": "%", "date": "2020-05-01"},
    ]
