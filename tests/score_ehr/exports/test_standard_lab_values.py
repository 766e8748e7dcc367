"""The values of lab results in OMOP, MEDS and FHIR."""

from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest

import score_ehr
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.lab_values import QUALITATIVE
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.sources.omop.values import COMMON_UNITS
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.train import train_model
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.clinic import DIASTOLIC, INDEX, PANEL, SYSTOLIC, concept
from tests.score_ehr.exports.databases import KINDS, new_database
from tests.score_ehr.exports.fhir_records import DAY, bundle, export, patient, resource
from tests.score_ehr.sources.omop_sample import omop_table
from tests.score_ehr.sources.support import as_csv, as_parquet

YES, NO = ("=", 1, QUALITATIVE), ("=", 0, QUALITATIVE)


def read(cohort, patients=None, **config):
    return read_cohort(CohortFiles(cohort, patients), ReadContext(TrainingConfig(**config)))


def results_of(cohort):
    """Return the code, comparator, value and unit of the first row's results."""
    if (found := cohort.lab_results) is None:
        return []
    return sorted(
        (
            found.code_names[found.codes[k]],
            "<=>"[found.comparators[k] + 1],
            found.values[k],
            found.unit_names[found.units[k]],
        )
        for k in found.by_row[[0]].indices
    )


def omop(*rows, table="measurement"):
    """Each row is a dict of value columns, and gets a concept of its own, from 100 on."""
    names = sorted({name for row in rows for name in row})
    return {
        "person": [["person_id", "gender_concept_id", "year_of_birth"], [1, 8507, 1980]],
        "concept": [
            ["concept_id", "vocabulary_id", "concept_code", "concept_name"],
            [1, "UCUM", "mosm/kg", "milliosmole per kilogram"],
            [2, "LOINC", "LA0-1", "Non-reactive"],
            [3, "SNOMED", "266919005", "Never smoked"],
        ],
        table: [
            ["person_id", f"{table}_concept_id", f"{table}_date", *names],
            *([1, k, INDEX, *map(row.get, names)] for k, row in enumerate(rows, 100)),
        ],
    }


def save_tables(tables, folder, write=as_csv):
    for name, rows in tables.items():
        clinic.save(folder / f"{name}.{'csv' if write is as_csv else 'parquet'}", write(rows))
    return folder


NUMBER, ANSWER, TEXT = "value_as_number", "value_as_concept_id", "value_source_value"
UNIT, UNIT_TEXT = "unit_concept_id", "unit_source_value"
OMOP_ROWS = [
    ({NUMBER: 7.9, UNIT: 8554, UNIT_TEXT: "percent"}, ("=", 7.9, "%")),
    ({NUMBER: 290.0, UNIT: 1, UNIT_TEXT: "mOsm"}, ("=", 290, "mosm/kg")),
    ({NUMBER: 1.234, UNIT: 0, UNIT_TEXT: "U/l"}, ("=", 1.234, "U/l")),
    ({NUMBER: 5.0, UNIT: 77}, ("=", 5, "OMOP:77")),
    ({NUMBER: 0.0, UNIT: 0, ANSWER: 0}, ("=", 0, "")),
    ({NUMBER: 60.0, "operator_concept_id": 4172704}, (">", 60, "")),
    ({NUMBER: 1.234, "operator_concept_id": 4171754}, ("<", 1.234, "")),
    ({NUMBER: 6.0, "operator_concept_id": 4172703}, ("=", 6, "")),
    ({NUMBER: 60.0, TEXT: ">60"}, (">", 60, "")),
    ({NUMBER: 3.2, ANSWER: 9191}, ("=", 3.2, "")),
    ({NUMBER: 0.0, ANSWER: 45884084}, YES),
    ({ANSWER: 2, UNIT: 8554}, NO),
    ({NUMBER: 0.0, ANSWER: 3, TEXT: "266919005"}, None),
    ({NUMBER: 0.0, ANSWER: 3, UNIT: 8554}, ("=", 0, "%")),
    ({NUMBER: 0.0, TEXT: "haemolysed", UNIT: 8753}, None),
    ({NUMBER: 0.0, TEXT: "<0,01", UNIT: 8842}, ("<", 0.01, "ng/mL")),
    ({ANSWER: 88, TEXT: "Detected"}, YES),
    ({TEXT: "7,5"}, ("=", 7.5, "")),
    ({UNIT: 8554}, None),
]
OMOP_TABLES = omop(*(row for row, _ in OMOP_ROWS))
OMOP_RESULTS = [(f"OMOP:{k}", *found) for k, (_, found) in enumerate(OMOP_ROWS, 100) if found]


@pytest.mark.parametrize("write", [as_csv, as_parquet])
def test_omop_values(tmp_path, write):
    cohort = read(save_tables(OMOP_TABLES, tmp_path, write))
    assert results_of(cohort) == OMOP_RESULTS
    assert cohort.counts.sum() == len(OMOP_ROWS)
    assert set(cohort.lab_results.times) == {datetime(2023, 9, 15, tzinfo=UTC).timestamp()}
    assert read(tmp_path, lab_values=False).lab_results is None


@pytest.mark.parametrize("kind", KINDS)
def test_omop_values_in_a_database(kind, request):
    observations = omop({NUMBER: Decimal("7.90")}, {"value_as_string": "neg"}, table="observation")
    with new_database(kind, OMOP_TABLES | observations, request) as database:
        expected = [*OMOP_RESULTS, ("OMOP:100", "=", 7.9, ""), ("OMOP:101", *NO)]
        assert results_of(read(database.cohort)) == sorted(expected)


def test_malformed_omop_values_are_not_errors(tmp_path):
    tables = omop({NUMBER: ">5", UNIT: "mg", ANSWER: "NULL"}, {NUMBER: "inf", ANSWER: "-x"}, {})
    assert results_of(read(save_tables(tables, tmp_path))) == [("OMOP:100", ">", 5, "OMOP:mg")]


def test_the_common_units_are_those_of_the_omop_vocabulary():
    codes = {row["concept_id"]: row["concept_code"] for row in omop_table("CONCEPT")}
    assert {concept_id: codes[concept_id] for concept_id in COMMON_UNITS} == COMMON_UNITS


def test_meds_values(tmp_path):
    rows = [
        ("LAB//1//mg/dL", 6.4, "___", None, ("=", 6.4, "mg/dL")),
        ("LAB//2//UNK", 1.234, None, None, ("=", 1.234, "")),
        ("LAB//3//%", None, ">7,5", None, (">", 7.5, "%")),
        ("LAB//4//value_[1,2)", 1.5, None, "mL", ("=", 1.5, "mL")),
        ("LAB//5//value_[1,2)", 60, ">60", None, (">", 60, "")),
        ("LAB//6", float("nan"), "NEG", None, NO),
        ("LAB//7", None, "Left side", None, None),
        ("LAB//mg/dL//sodium", 0, ">75% eaten", None, ("=", 0, "")),
        ("MEDS_BIRTH", 1, None, None, None),
    ]
    table = [["subject_id", "time", "code", "numeric_value", "text_value", "unit"]]
    table += [
        [1, datetime(2020, 1, 1), code, None if number is None else np.float32(number), text, unit]
        for code, number, text, unit, _ in rows
    ]
    shard = clinic.save(tmp_path / "0.parquet", as_parquet(table))
    assert results_of(read(shard)) == [(row[0], *row[-1]) for row in rows if row[-1]]
    assert read(shard, lab_values=False).lab_results is None


def quantity(value, **fields):
    return {"valueQuantity": {"value": value, **fields}}


def observation(name="o", code=SYSTOLIC, **fields):
    return resource("Observation", name, code=concept(code), **{"issued": DAY} | fields)


def answer(*codings, **fields):
    return {"valueCodeableConcept": {"coding": list(codings), **fields}}


def with_pressures(person):
    """Return a person's resources, with a value in each Observation and component."""
    resources, rng = clinic.resources(person), np.random.default_rng(person.id)
    for found in (r for r in resources if r["resourceType"] == "Observation"):
        for element in found.get("component") or [found]:
            element |= quantity(round(rng.normal(100 + 20 * person.label, 9), 3), code="mm[Hg]")
    return resources


def measured_files(persons, folder):
    lines = [line for person in persons for line in with_pressures(person)]
    return CohortFiles(export(folder, a=lines), clinic.labels(persons, folder / "p.csv"))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    files = measured_files(clinic.people(80, seed=1), tmp_path_factory.mktemp("measured"))
    config = TrainingConfig(
        anchors=[clinic.ANCHOR],
        log_covariates=["utilization"],
        rank=2,
        max_em_steps=0,
        **clinic.WINDOW,
    )
    return PhenotypeModel.from_bytes(train_model(files, config, threads=1).to_bytes())


@pytest.mark.slow
def test_an_export_and_a_bundle_give_the_same_score(model, tmp_path):
    persons = clinic.people(5, seed=2)
    files = measured_files(persons, tmp_path)
    scores = score_ehr.Model(model).predict(files.cohort, patients=files.patients)
    for person, gamma in zip(persons, scores["gamma"], strict=True):
        score = clinic.score_bundle(model, bundle(*with_pressures(person)))
        assert score.gamma == pytest.approx(gamma, abs=1e-6)
    assert score.counted["measurements"].keys() == {SYSTOLIC, DIASTOLIC}


def from_bundle(model, *resources):
    return model.patient_from_bundle(bundle(patient(), *resources), index_date=INDEX)


FHIR_VALUES = [
    (quantity(120, code="mm[Hg]", unit="mmHg"), (120, "mm[Hg]"), ("=", 120, "mm[Hg]")),
    (quantity(0, code="77", system="urn:local", unit="mmHg"), (0, "mmHg"), ("=", 0, "mmHg")),
    (quantity(1.234, comparator="<="), ("<=1.2340",), ("<", 1.234, "")),
    (quantity("7,5", unit=5), ("7,5",), ("=", 7.5, "")),
    (quantity(1, unit="u" * 99), (1, "u" * 60), ("=", 1, "u" * 60)),
    ({"valueInteger": 0}, (0,), ("=", 0, "")),
    ({"valueString": ">60 mL/min"}, (">60 mL/min",), (">", 60, "mL/min")),
    ({"valueBoolean": True}, ("positive",), YES),
    ({"valueCodeableConcept": concept("SNOMED:260415000")}, ("negative",), NO),
    (answer({"code": "P", "display": "Reactive"}), ("positive",), YES),
    (answer(text="NEG"), ("NEG",), NO),
    (answer({"code": "1", "display": "1 pack a day"}), None, None),
    (answer({"display": "Positive"}, text="Negative"), None, None),
    (quantity(0) | {"dataAbsentReason": {"coding": [{"code": "error"}]}}, None, None),
    *((quantity(bad), None, None) for bad in (None, True, [1], {}, 10**400)),
    *((quantity(1, comparator=bad), None, None) for bad in ("ad", ["<"])),
    *(
        ({name: []}, None, None)
        for name in ("valueQuantity", "valueString", "valueCodeableConcept")
    ),
]


@pytest.mark.slow
def test_fhir_values_in_a_bundle(model):
    for fields, expected, _ in FHIR_VALUES:
        found = from_bundle(model, observation(**fields))
        result = dict(zip(("value", "unit"), expected or (), strict=False))
        assert found.measurements == ({SYSTOLIC: [result]} if expected else {}), fields
        assert found.counts == {SYSTOLIC: 1}
        assert 0 < model.score_patients([found])[0].gamma < 1


def test_fhir_values_in_an_export(tmp_path):
    cases = [(f"LOINC:{k}", fields, found) for k, (fields, _, found) in enumerate(FHIR_VALUES, 100)]
    lines = [observation(code[6:], code, **fields) for code, fields, _ in cases]
    cohort = read(export(tmp_path, a=[patient(), *lines]))
    assert results_of(cohort) == [(code, *found) for code, _, found in cases if found]
    assert cohort.counts.sum() == len(cases)


@pytest.mark.slow
def test_fhir_values_follow_the_counts(model, tmp_path):
    def version(day, value):
        return observation("amended", meta={"lastUpdated": day}, **quantity(value))

    local_and_loinc = {"coding": [{"code": "dia"}, *concept(DIASTOLIC)["coding"]]}
    components = [
        quantity(1),
        {"code": concept(SYSTOLIC), "dataAbsentReason": concept("SNOMED:1")},
        {"code": local_and_loinc, **quantity(80)},
    ]
    resources = [
        observation("panel", PANEL, component=components),
        *(version("2023-09-17", 121), version("2023-09-16", 2), version("2023-09-17", 121)),
        observation("earlier", issued="2023-09-01", **quantity(120)),
        observation("wrong", status="entered-in-error", **quantity(3)),
        observation("old", issued="2001", **quantity(4)),
    ]
    found = from_bundle(model, *resources)
    assert found.measurements == {
        SYSTOLIC: [{"value": 120}, {"value": 121}],
        DIASTOLIC: [{"value": 80}],
    }
    assert (found.counts[SYSTOLIC], found.counts[DIASTOLIC]) == (3, 1)
    patients = clinic.save(tmp_path / "p.csv", f"mrn,index_date\n1,{DAY}\n")
    cohort = read(export(tmp_path, a=[patient(), *resources]), patients, **clinic.WINDOW)
    expected = [(DIASTOLIC, 80), (SYSTOLIC, 120), (SYSTOLIC, 121)]
    assert [(code, value) for code, _, value, _ in results_of(cohort)] == expected


@pytest.mark.slow
def test_versions_that_differ_in_value_matter_only_to_a_model_that_uses_values(model, trained):
    versions = observation(**quantity(1)), observation(**quantity(2))
    assert "which is the newest" in str(from_bundle(model, *versions).warnings)
    found = from_bundle(trained("fhir"), *versions)
    assert (found.measurements, found.warnings) == ({}, [])
