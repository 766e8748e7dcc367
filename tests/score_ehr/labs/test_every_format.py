"""The same patients and lab values give the same γ in every format, and in any convertible unit."""

import json
import tempfile
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from score_ehr.features.patient import Patient
from score_ehr.scoring.risk_assessment import risk_assessment
from tests.score_ehr.labs.support import (
    A1C,
    ANCHOR,
    CREATININE,
    OTHER_CODES,
    UNITS,
    long,
    score,
    train,
    wide,
    with_warnings,
)

FACTORS = {"mg/dL": 1, "mg/L": 10, "g/L": 0.01, "ug/mL": 10}
SYSTEMS = {
    "LOINC": "http://loinc.org",
    "SNOMED": "http://snomed.info/sct",
    "RXNORM": "http://www.nlm.nih.gov/research/umls/rxnorm",
}
DAY = "2020-06-01"


def events_in(table, unit):
    """A row for each event, with creatinine in `unit`."""
    is_creatinine = pl.col("code") == CREATININE
    return (
        long(table)
        .select(pl.all().repeat_by("count").explode())
        .select(
            "patient_id",
            "code",
            value=pl.col("value").cast(float)
            * pl.when(is_creatinine).then(FACTORS[unit]).otherwise(1),
            unit=pl.when(is_creatinine).then(pl.lit(unit)).otherwise("unit"),
        )
    )


def as_wide(table, unit, folder):
    converted = table.drop("truth").with_columns(pl.col(CREATININE) * FACTORS[unit])
    renamed = converted.rename({CREATININE: f"{CREATININE} ({unit})"})
    renamed.with_columns(pl.lit("%").alias(f"{A1C}_unit")).write_csv(folder / "wide.csv")
    return folder / "wide.csv"


def as_long(table, unit, folder):
    return events_in(table, unit)


def as_tables(table, unit, folder):
    events = events_in(table, unit)
    events.filter(pl.col("value").is_null()).drop("value", "unit").write_csv(folder / "codes.csv")
    events.drop_nulls().rename({"value": "result"}).write_csv(folder / "labs.csv")
    return folder


def as_omop(table, unit, folder):
    events = events_in(table, unit)
    names = [ANCHOR, *OTHER_CODES, *UNITS, "UCUM:%", f"UCUM:{unit}"]
    ids = {name: 2_000_000_001 + k for k, name in enumerate(names)}
    concepts = [(ids[name], *name.replace("RXNORM", "RxNorm").split(":")) for name in names]
    columns = ["concept_id", "vocabulary_id", "concept_code"]
    pl.DataFrame(concepts, columns, orient="row").write_csv(folder / "concept.csv")
    persons = table.select(person_id="patient_id", year_of_birth=1960, gender_concept_id=8507)
    persons.write_csv(folder / "person.csv")
    tables = {
        "condition_occurrence": ("SNOMED", "condition_concept_id", "condition_start_date"),
        "drug_exposure": ("RXNORM", "drug_concept_id", "drug_exposure_start_date"),
        "measurement": ("LOINC", "measurement_concept_id", "measurement_date"),
    }
    for name, (vocabulary, concept, day) in tables.items():
        columns = {
            "person_id": "patient_id",
            concept: pl.col("code").replace(ids),
            day: pl.lit(DAY),
        }
        if name == "measurement":
            unit_id = ("UCUM:" + pl.col("unit")).replace(ids)
            columns |= {"value_as_number": "value", "unit_concept_id": unit_id}
        rows = events.filter(pl.col("code").str.starts_with(vocabulary))
        rows.select(**columns).write_csv(folder / f"{name}.csv")
    return folder


def as_meds(table, unit, folder):
    (folder / "data").mkdir()
    events_in(table, unit).select(
        subject_id=pl.col("patient_id").cast(pl.Int64),
        time=datetime.fromisoformat(DAY),
        code="code",
        numeric_value=pl.col("value").cast(pl.Float32),
        unit="unit",
    ).sort("subject_id").write_parquet(folder / "data" / "0.parquet")
    return folder


def bundles(table, unit):
    events = events_in(table, unit)
    for patient in table["patient_id"]:
        resources = [{"resourceType": "Patient", "id": patient}]
        for _, code, value, code_unit in events.filter(patient_id=patient).iter_rows():
            vocabulary, bare = code.split(":")
            concept = {"coding": [{"system": SYSTEMS[vocabulary], "code": bare}]}
            quantity = {"value": value, "system": "http://unitsofmeasure.org", "code": code_unit}
            kind, fields = {
                "SNOMED": ("Condition", {"code": concept, "recordedDate": DAY}),
                "RXNORM": (
                    "MedicationRequest",
                    {"medicationCodeableConcept": concept, "authoredOn": DAY},
                ),
                "LOINC": (
                    "Observation",
                    {"code": concept, "effectiveDateTime": DAY, "valueQuantity": quantity},
                ),
            }[vocabulary]
            about = {
                "id": f"{patient}-{len(resources)}",
                "subject": {"reference": f"Patient/{patient}"},
            }
            resources.append({"resourceType": kind, **about, **fields})
        entries = [{"resource": resource} for resource in resources]
        yield {"resourceType": "Bundle", "type": "collection", "entry": entries}


def as_fhir(table, unit, folder):
    for number, bundle in enumerate(bundles(table, unit)):
        (folder / f"{number}.json").write_text(json.dumps(bundle))
    return folder


def as_requests(table, unit):
    events = events_in(table, unit)
    for row in table.to_dicts():
        results = events.filter(patient_id=row["patient_id"]).drop_nulls().iter_rows()
        measurements = {code: [{"value": value, "unit": u}] for _, code, value, u in results}
        yield Patient(
            {code: row[code] for code in (ANCHOR, *OTHER_CODES)}, measurements=measurements
        )


WRITERS = [as_wide, as_long, as_tables, as_omop, as_meds, as_fhir]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(1, 1000), st.sampled_from(list(FACTORS)))
def test_every_format_and_unit_gives_the_same_gamma(model, seed, unit):
    table, trained = wide(12, seed), model._trained
    expected = [scored.gamma for scored in trained.score_patients([*as_requests(table, "mg/dL")])]
    from_bundles = map(trained.patient_from_bundle, bundles(table, unit))
    for patients in (as_requests(table, unit), from_bundles):
        gammas = [scored.gamma for scored in trained.score_patients(list(patients))]
        assert gammas == pytest.approx(expected, abs=1e-7)
    for write in WRITERS:
        with tempfile.TemporaryDirectory() as folder:
            scores, warned = with_warnings(model.predict, write(table, unit, Path(folder)))
        assert scores.sort(pl.first())["gamma"].to_list() == pytest.approx(expected, abs=1e-7)
        assert not [code for code in warned if "lab" in code]


RESULTS = st.tuples(
    st.sampled_from(["", "", "", "<", ">"]),
    st.sampled_from([0, 0.4, 0.9, 1.3, 5.1, 6.5, 7.2, 13, 30, 88, 9999, -1]),
    st.sampled_from([None, "%", "mg/dL", "mg/L", "umol/L"]),
)


@settings(max_examples=5)
@given(
    st.lists(
        st.tuples(st.integers(0, 39), st.sampled_from(list(UNITS)), RESULTS),
        min_size=150,
        max_size=150,
    )
)
def test_a_file_and_a_request_agree_on_repeated_censored_and_unusable_results(model, results):
    rows = [
        (str(patient), code, f"{sign}{value}", unit)
        for patient, code, (sign, value, unit) in results
    ]
    table = pl.DataFrame(
        rows, dict.fromkeys(("patient_id", "code", "value", "unit"), pl.String), orient="row"
    )
    scores, _ = with_warnings(model.predict, table)
    for patient, gamma in scores["patient_id", "gamma"].rows():
        own = table.filter(patient_id=patient)
        sent = {code: own.filter(code=code)["value", "unit"].to_dicts() for code in UNITS}
        assert score(model, sent, {}).gamma == pytest.approx(gamma, abs=1e-7)


def test_a_risk_assessment_lists_the_values_in_the_models_units(model):
    table, trained = wide().drop_nulls().head(1), model._trained
    (scored,) = trained.score_patients([trained.patient_from_bundle(*bundles(table, "mg/L"))])
    assessment = risk_assessment(scored, model="diabetes", version=1, counted=True)
    entries = [
        e["extension"] for e in assessment["extension"][0]["extension"] if e["url"] == "measurement"
    ]
    listed = [
        (name["valueString"], value["valueDecimal"], unit["valueString"])
        for name, value, unit in entries
    ]
    assert listed == [(code, table[code][0], UNITS[code]) for code in (CREATININE, A1C)]


@pytest.mark.slow
@pytest.mark.parametrize("write", WRITERS)
def test_every_format_trains_the_same_model(write, tmp_path):
    # The folds of a fit depend on the order of the rows, which the patients file fixes.
    patients = wide().select("patient_id")
    model, _ = train(long(wide()), patients=patients)
    cohort = write(wide(), "g/L", tmp_path)
    trained, _ = train(
        cohort, patients=patients, measurements=["LOINC:*"] if write is as_wide else []
    )
    for value in (5.2, 8.8):
        sent = {A1C: value, CREATININE: [{"value": value / 6, "unit": "mg/dL"}]}
        assert score(trained, sent).gamma == pytest.approx(score(model, sent).gamma, abs=1e-6)
