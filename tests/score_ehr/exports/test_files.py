"""Files of an export that could be skipped or read twice."""

import json

import pytest

from score_ehr.io.cohort_files import CohortFiles
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_parquet, rows_of

PERSON = "person_id,gender_concept_id,year_of_birth\n1,8532,1970\n"
DRUGS = "person_id,drug_concept_id,drug_exposure_start_date\n1,5,2020-01-01\n1,5,2020-01-01\n"


def export(folder, **contents):
    for name, content in contents.items():
        clinic.save(folder / "export" / name, content)
    return folder / "export"


@pytest.mark.parametrize(
    "name",
    [
        *("drug_exposure_part1.csv", "drug_exposure (1).csv", "DRUGEXPOSURE_2024-01-15.csv"),
        *("2b_drug_exposure.csv.gz", "drug_exposure/year=2020/part-00.csv", "medications.csv"),
    ],
)
def test_an_omop_table_is_found_under_any_name(files, tmp_path, name):
    assert files.read(export(tmp_path, **{"person.csv": PERSON, name: DRUGS})).counts == [
        {"OMOP:5": 2}
    ]


def test_a_table_saved_in_two_formats_counts_once(files, tmp_path):
    contents = {
        "person.csv": PERSON,
        "drug_exposure.csv": DRUGS,
        "drug_exposure.parquet": as_parquet(rows_of(DRUGS)),
    }
    result = files.read(export(tmp_path, **contents))
    assert result.counts == [{"OMOP:5": 2}]
    assert "'drug_exposure.parquet'" in result.warnings["copies_skipped"]


@pytest.mark.parametrize("events", [2, 60_000])
def test_an_export_appended_to_itself_counts_once(files, tmp_path, events):
    header = "drug_exposure_id,person_id,drug_concept_id,drug_exposure_start_date\n"
    rows = "".join(f"{key},1,5,2020-01-01\n" for key in range(events))
    contents = {"person.csv": PERSON, "drug_exposure.csv": header + 8 * rows}
    result = files.read(export(tmp_path, **contents))
    assert result.counts == [{"OMOP:5": events}]
    assert f"{7 * events:,} rows" in result.warnings["copies_skipped"]


def test_files_that_may_overlap_are_counted_with_a_warning(files, tmp_path):
    contents = {
        "person.csv": PERSON,
        "drug_exposure_1.csv": DRUGS,
        "drug_exposure_2.csv": DRUGS + "1,6,2021-01-01\n",
    }
    result = files.read(export(tmp_path, **contents))
    assert result.counts == [{"OMOP:5": 4, "OMOP:6": 1}]
    assert "files_overlap" in result.warnings


def test_only_a_file_that_is_not_a_cdm_table_gets_a_warning(files, tmp_path):
    others = dict.fromkeys(
        ["drug_era.csv", "concept_ancestor.csv", "README.md", "claims.csv"], "a,b\n1,2\n"
    )
    result = files.read(
        export(tmp_path, **{"person.csv": PERSON, "drug_exposure.csv": DRUGS}, **others)
    )
    assert result.warnings["files_not_read"].endswith(": 'claims.csv'.")


def test_scoring_counts_the_same_kinds_of_event_as_training_or_warns(trained, tmp_path):
    persons = clinic.people(3, seed=5)
    _, notes = clinic.scored(
        trained("omop"), clinic.as_omop(persons, tmp_path / "a", without=["drug_exposure"])
    )
    assert "drugs" in notes["missing_source"]
    model = trained("omop", without=["visit_occurrence"])
    persons[0].visits[clinic.INDEX.replace(day=2)] = []
    days = persons[0].expected()[1]["utilization"] - 1
    result, _ = clinic.scored(model, clinic.as_omop(persons, tmp_path / "b"))
    assert result[str(persons[0].id)][1]["utilization"] == days
    assert (
        clinic.score_bundle(model, clinic.as_bundle(persons[0])).counted["covariates"][
            "utilization"
        ]
        == days
    )


def test_held_out_subjects_are_left_out_unless_their_labels_are_given(files, tmp_path):
    folder = clinic.as_meds(clinic.people(4, seed=6), tmp_path, {"shards"}).cohort
    (folder / "data/tuning").rename(folder / "data/held_out")
    result = files.read(folder)
    assert (result.ids, "held_out_left_out" in result.warnings) == (["99998", "100000"], True)
    given = files.read(folder, folder / "labels")
    assert (len(given.ids), "held_out_used" in given.warnings) == (4, True)


def test_the_labels_of_two_tasks_are_not_pooled(files, tmp_path):
    folder = clinic.as_meds(clinic.people(4, seed=6), tmp_path, {"shards"}).cohort
    (folder / "labels/tuning").rename(folder / "labels/another_task")
    assert "several label files" in files.refusal(folder).message


@pytest.mark.parametrize(
    ("line", "cause"), [('{"resourceType": "Cond', "not JSON"), ('{"id": "1"}', "no resourceType")]
)
def test_a_broken_ndjson_line_is_named(files, tmp_path, line, cause):
    error = files.refusal(
        export(tmp_path, **{"a.ndjson": '{"resourceType": "Patient", "id": "1"}\n' + line})
    )
    assert (cause in error.message, error.row) == (True, 2)


def test_a_bulk_export_follows_deletions_and_newer_versions(trained, tmp_path):
    def condition(number, version, status):
        return {
            "resourceType": "Condition",
            "id": number,
            "meta": {"versionId": version},
            "subject": {"reference": "Patient/1"},
            "code": clinic.concept(clinic.ANCHOR),
            "recordedDate": str(clinic.INDEX),
            "verificationStatus": clinic.category(status)[0],
        }

    deletion = {
        "resourceType": "Bundle",
        "type": "transaction",
        "entry": [{"request": {"method": "DELETE", "url": "Condition/c"}}],
    }
    lines = [
        {"resourceType": "Patient", "id": "1", "gender": "male", "birthDate": "1980"},
        *(condition(number, "9", "confirmed") for number in "abc"),
        condition("b", "10", "entered-in-error"),
        deletion,
    ]
    folder = export(tmp_path, **{"all.ndjson": "\n".join(map(json.dumps, lines))})
    patients = clinic.save(tmp_path / "p.csv", f"mrn,index_date\n1,{clinic.INDEX}\n")
    result, _ = clinic.scored(trained("fhir"), CohortFiles(folder, patients))
    assert result["1"][0] == {clinic.ANCHOR: 1}
