"""Compare the OMOP and MEDS readers with an independent count of the sample files."""

import shutil
from collections import Counter, defaultdict
from datetime import date, datetime

import pyarrow.parquet as pq
import pytest

from tests.score_ehr.sources.omop_sample import omop_events, omop_table, years_between
from tests.score_ehr.sources.support import as_csv, as_parquet
from tests.shared_data import shared_file

DERIVED = ["age", "female", "utilization"]


@pytest.mark.parametrize("packed", [False, True])
def test_omop_counts(files, tmp_path, packed):
    cohort = shared_file("formats/omop_cdm54")
    if packed:
        shutil.make_archive(tmp_path / "omop", "zip", cohort.parent, cohort.name)
        cohort = tmp_path / "omop.zip"
    result = files.read(cohort, "person_id,label\n2,1\n1,0\n")
    events = omop_events()
    assert len(result.ids) == 28
    assert result.labels == [1, 0] + [-1] * 26
    assert result.counts == [Counter(code for code, _ in events[p] if code) for p in result.ids]


def test_omop_windows_and_derived_covariates(files):
    persons, events, index = omop_table("PERSON"), omop_events(), date(2019, 4, 9)
    labels = as_csv(
        [["person_id", "label", "index_date"], *([p["person_id"], 1, index] for p in persons)]
    )
    window = {"window_days_before": 183, "window_days_after": 183}
    result = files.read(shared_file("formats/omop_cdm54"), labels, covariates=DERIVED, **window)
    assert any(result.counts)
    for person, counts, covariates in zip(persons, result.counts, result.covariates, strict=True):
        near = [e for e in events[person["person_id"]] if abs((e[1] - index).days) <= 183]
        born = date(*(int(person[f"{part}_of_birth"]) for part in ("year", "month", "day")))
        assert counts == Counter(code for code, _ in near if code)
        female = person["gender_concept_id"] == "8532"
        assert covariates == [years_between(born, index), female, len({day for _, day in near})]


def test_omop_tables_that_are_incomplete(files, tmp_path):
    folder = tmp_path / "cdm"
    folder.mkdir()
    (folder / "measurement_1.csv").write_text(
        "person_id,measurement_concept_id,measurement_source_concept_id,measurement_date\n"
        "1,5,0,2020-01-01\n1,0,6,2020-01-01\n1,0,0,2020-01-01\n9,5,0,2020-01-01\n"
    )
    (folder / "concept.csv").write_text(
        'concept_id\tconcept_name\tvocabulary_id\tconcept_code\n4\t"Open\tLOINC\t1-1\n5\tB\tLOINC\t2-2\n'
    )
    assert "person table" in files.refusal(folder).message
    person = [["PERSON_ID", "GENDER_CONCEPT_ID", "YEAR_OF_BIRTH"], [1, 8532, 1950]]
    (folder / "person.parquet").write_bytes(as_parquet(person))
    assert "patients file" in files.refusal(folder, label="verdict").message
    (folder / "labels.csv").write_text("person_id,label\n1,1\n")
    result = files.read(folder, covariates=["age"])
    assert (result.counts, result.covariates) == ([{"LOINC:2-2": 1, "OMOP:6": 1}], [[70]])
    assert set(result.warnings) == {"unmapped_events", "unknown_persons", "unnamed_concepts"}


def test_meds_counts_up_to_each_prediction_time(files):
    folder = shared_file("formats/meds")
    shard, labels = (
        folder / "data/held_out/0.parquet",
        folder / "labels_icu_mortality_first_24h.parquet",
    )
    events = defaultdict(list)
    for event in pq.read_table(shard, columns=["subject_id", "time", "code"]).to_pylist():
        events[event["subject_id"]].append((event["code"].strip(), event["time"]))
    rows = [row for row in pq.read_table(labels).to_pylist() if row["subject_id"] in events]
    result = files.read(folder, covariates=DERIVED)
    assert result.ids == [str(row["subject_id"]) for row in rows] != []
    assert result.labels == [row["boolean_value"] for row in rows]
    for row, counts, covariates in zip(rows, result.counts, result.covariates, strict=True):
        record, now = events[row["subject_id"]], row["prediction_time"]
        past = [
            (code, time) for code, time in record if time and time <= now and code != "MEDS_BIRTH"
        ]
        assert counts == Counter(code for code, _ in past)
        age, female = years_between(dict(record)["MEDS_BIRTH"], now), "GENDER//F" in dict(record)
        assert covariates == [age, female, len({time.date() for _, time in past})]
    assert files.read(shard, labels, covariates=DERIVED).content() == result.content()


def test_meds_static_events_hold_at_all_times(files):
    noon, later = datetime(2020, 5, 1, 12), datetime(2020, 5, 1, 12, 0, 1)
    events = [["subject_id", "time", "code"], [1, None, "RACE//A"], [1, noon, "X"], [1, later, "Y"]]
    labels = [["subject_id", "prediction_time", "boolean_value"], [1, noon, True]]
    assert files.read(as_parquet(events), as_parquet(labels)).counts == [{"RACE//A": 1, "X": 1}]
    labels[1][1] = None
    assert len(files.read(as_parquet(events), as_parquet(labels)).counts[0]) == 3


@pytest.mark.parametrize("order", [1, -1])
def test_a_source_event_with_several_standard_concepts_counts_once_in_an_anchor(files, order):
    # The person, the day, the standard concept and the source concept.
    conditions = [(1, 1, 10, 1), (1, 1, 11, 1), (1, 1, 10, 1), (1, 1, 11, 1), (1, 2, 11, 1)]
    conditions += [(2, 1, 11, 1), (2, 1, 10, 2), (2, 1, 11, 2)]
    observations = [(1, 1, 12, 1), (2, 1, 12, 1), (2, 3, 12, 1)]
    tables = {
        "person": [["person_id", "gender_concept_id", "year_of_birth"], [1, 0, 1980], [2, 0, 1980]],
        "concept": [
            ["concept_id", "vocabulary_id", "concept_code"],
            *([1, "ICD10CM", "I11.0"], [2, "ICD10CM", "I13.0"]),
            *([number, "SNOMED", number] for number in (10, 11, 12)),
        ],
    }
    for name, prefix, day, rows in (
        ("condition_occurrence", "condition", "condition_start_date", conditions),
        ("observation", "observation", "observation_date", observations),
    ):
        tables[name] = [["person_id", day, f"{prefix}_concept_id", f"{prefix}_source_concept_id"]]
        tables[name] += [[p, f"2020-01-0{d}", *concepts] for p, d, *concepts in rows[::order]]
    for name, rows in tables.items():
        (files.folder / f"{name}.csv").write_text(as_csv(rows))
    assert files.read(files.folder, anchors=["ICD10CM:I11.0"]).counts == [
        {"ICD10CM:I11.0": 3},
        {"ICD10CM:I11.0": 2, "SNOMED:10": 1, "SNOMED:11": 1},
    ]
