"""A patient gets the same score, whichever formats are used for training and for scoring."""

import gzip
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.inspect import inspect_files
from score_ehr.workflows.train import train_model
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.databases import KINDS, new_database
from tests.shared_data import shared_file

VARIATIONS = [
    *("shards", "copies", "prefixes", "hl7 dates", "R ids", "letters", "utc", "icd", "undotted"),
    *(
        "oids",
        "onset",
        "components",
        "problem list",
        "references",
        "fills",
        "unasserted",
        "merged",
        "nested",
        "vocabulary column",
    ),
]
# These warnings report an uncertainty or a correction. The counts must still be right.
EXPLAINED = {
    "copies_skipped",
    "covariate_derived",
    "drug_records",
    "unusual_patients",
    "empty_rows",
}


def expected_scores(model, persons):
    scores = model.score_patients([Patient(*person.expected()) for person in persons])
    return {
        str(person.id): (*person.expected(), pytest.approx(score.gamma, abs=1e-7))
        for person, score in zip(persons, scores, strict=True)
    }


@settings(max_examples=15)
@given(st.integers(0, 1000), st.frozensets(st.sampled_from(VARIATIONS), min_size=3))
@pytest.mark.slow
def test_every_format_gives_the_same_counts_and_gamma(trained, seed, varied):
    model, persons = trained("omop", time_zone=clinic.ZONE), clinic.people(4, seed)
    expected = expected_scores(model, persons)
    for person in persons:
        sent = clinic.score_bundle(model, clinic.as_bundle(person, varied))
        assert (sent.counted["counts"], sent.counted["covariates"], sent.gamma) == expected[
            str(person.id)
        ]
    for write in clinic.WRITERS.values():
        with tempfile.TemporaryDirectory() as folder:
            result, notes = clinic.scored(model, write(persons, Path(folder), varied))
        assert result == expected
        assert notes.keys() <= EXPLAINED


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1000), st.frozensets(st.sampled_from(VARIATIONS), min_size=3))
@pytest.mark.slow
def test_a_database_gives_the_same_counts_and_gamma(request, trained, kind, seed, varied):
    model, persons = trained("omop", time_zone=clinic.ZONE), clinic.people(4, seed)
    raw = clinic.raw_tables(persons, varied)
    for tables, sources in (
        (clinic.omop_tables(persons), None),
        (raw, None),
        (raw, clinic.QUERY_SOURCES),
    ):
        with new_database(kind, tables, request) as database:
            patients = clinic.labels(persons, database.folder / "p.csv")
            files = CohortFiles(database.cohort, patients)
            result, notes = clinic.scored(model, files, sources=sources)
        assert result == expected_scores(model, persons)
        assert notes.keys() <= EXPLAINED


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["long", "tables", "meds", "fhir"])
def test_every_format_trains_the_same_model(trained, layout):
    model, first = trained(layout), trained("omop")
    assert model.codes == first.codes
    for person in clinic.people(5, seed=2):
        gammas = [
            clinic.score_bundle(each, clinic.as_bundle(person)).gamma for each in (model, first)
        ]
        assert gammas[0] == pytest.approx(gammas[1], abs=1e-6)


@pytest.mark.parametrize("layout", clinic.WRITERS)
@pytest.mark.slow
def test_count_days_counts_a_mapped_code_once_a_day(tmp_path, layout):
    persons = clinic.people(60, seed=3)
    written = clinic.WRITERS[layout](persons, tmp_path)
    pairs = clinic.save(
        tmp_path / "map.csv", f"source,target\n{clinic.SYSTOLIC},BP\n{clinic.DIASTOLIC},BP\n"
    )
    config = TrainingConfig(
        count_days=True, lab_values=False, rank=2, max_em_steps=0, **clinic.WINDOW
    )
    model = train_model(
        CohortFiles(written.cohort, written.patients, code_map=pairs), config, threads=1
    )
    result, _ = clinic.scored(model, written)
    for person in persons:
        days = sum(
            clinic.SYSTOLIC in codes and 0 <= (clinic.INDEX - day).days <= 200
            for day, codes in person.visits.items()
        )
        sent = clinic.score_bundle(model, clinic.as_bundle(person))
        assert result[str(person.id)][0].get("BP", 0) == days
        assert sent.counted["counts"] == result[str(person.id)][0]


@pytest.mark.parametrize("layout", ["long", "omop", "meds"])
def test_the_account_holds_every_file_and_every_event_once(tmp_path, layout):
    persons = clinic.people(6, seed=4)
    files = clinic.WRITERS[layout](persons, tmp_path, {"shards", "copies"})
    account = inspect_files(files, TrainingConfig(**clinic.WINDOW))["account"]
    named = {entry["file"] for entry in account} | {
        name for entry in account for name in entry["names"]
    }
    assert {str(p.relative_to(files.cohort)) for p in files.cohort.rglob("*.*")} <= named
    events = {e["fate"]: e["number"] for e in account if e["unit"] == "events"}
    others = ("person", "concept", "labels", "patients")
    rows = [
        e
        for e in account
        if (e["unit"], e["fate"]) == ("rows", "read") and not e["file"].startswith(others)
    ]
    assert sum(events.values()) == sum(entry["number"] for entry in rows)
    assert events["counted"] == sum(person.expected()[0].total() for person in persons)


@pytest.mark.slow
def test_each_patient_of_the_bulk_sample_counts_as_their_own_bundle_does():
    folder, own = shared_file("formats/fhir_bulk"), defaultdict(list)
    for path in folder.glob("*.gz"):
        for each in map(json.loads, gzip.decompress(path.read_bytes()).splitlines()):
            subject = each.get("subject") or each.get("patient") or {"reference": each["id"]}
            own[subject["reference"].removeprefix("Patient/")].append(each)
    config = TrainingConfig(
        anchors=["SNOMED:444814009"], covariates=["age", "female", "utilization"], rank=2
    )
    model = train_model(CohortFiles(folder), config, threads=1)
    result, _ = clinic.scored(model, CohortFiles(folder))
    assert result.keys() == own.keys()
    counted = {"Condition", "Procedure", "Immunization", "MedicationRequest"}
    for patient, resources in own.items():
        sent = clinic.score_bundle(model, clinic.bundle(resources), None)
        assert (
            sent.counted["counts"],
            sent.counted["covariates"],
            pytest.approx(sent.gamma),
        ) == result[patient]
        conditions = (r["code"] for r in resources if r["resourceType"] == "Condition")
        diagnosed = {code["coding"][0]["code"] for code in conditions}
        visits = (r for r in resources if r["resourceType"] == "Encounter")
        reasons = [code["coding"][0]["code"] for r in visits for code in r.get("reasonCode", [])]
        assert sum(result[patient][0].values()) == sum(
            r["resourceType"] in counted for r in resources
        ) + sum(code not in diagnosed for code in reasons)
    assert model.names["SNOMED:444814009"] == "Viral sinusitis (disorder)"
    account = inspect_files(CohortFiles(folder), config)["account"]
    assert sum(e["number"] for e in account if e["unit"] == "resources") == sum(
        map(len, own.values())
    )


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"cohorts/{name}.csv.gz"
            for name in ("eicu_diabetes", "nhds_heart_failure", "phecap_cad")
        ),
        *(f"panels/{name}.csv.gz" for name in ("meps", "meps.events", "diabetes130", "codiesp")),
        *(f"formats/{name}" for name in ("fhir_bulk", "fhir_r4", "omop_cdm54")),
    ],
)
@pytest.mark.slow
def test_clean_files_raise_no_warning(name):
    described = ["age", "female", "utilization", "healthcare_utilization"]
    result = inspect_files(CohortFiles(shared_file(name)), TrainingConfig(ignore=described))
    assert result["summary"]["codes"] > 0
    assert {note["code"] for note in result["warnings"]} <= {"ignored_absent"}
