"""Joining the patients of two files by their ids."""

import pytest

from score_ehr.options import TrainingConfig
from score_ehr.workflows.inspect import inspect_files

CASE_HAS_ASTHMA = {1: {"J45": 2}, 0: {"F32": 1}}


@pytest.mark.parametrize(
    ("events", "labels", "options"),
    [
        ("mrn,code\n2,J45\n2,J45\n1,F32\n", "id,mrn,label\n1,2,1\n2,1,0\n", {}),
        ("id,mrn,code\n1,2,J45\n2,2,J45\n3,1,F32\n", "id,label\n2,1\n1,0\n", {}),
        ("who,code\n2,J45\n2,J45\n1,F32\n", "patient_id,label\n2,1\n1,0\n", {"id": "who"}),
        ("person_id,code\n2,J45\n2,J45\n1,F32\n", "record_id,label\n2,1\n1,0\n", {}),
        ("patient_id,mrn,code\n1,2,J45\n1,2,J45\n2,1,F32\n", "mrn,label\n2,1\n1,0\n", {}),
        ("mrn,code\n200000,J45\n2e+05,J45\n1,F32\n", "mrn,label\n2e+05,1\n1,0\n", {}),
    ],
)
def test_files_are_joined_by_the_patient(files, events, labels, options):
    result = files.read(events, labels, **options)
    assert dict(zip(result.labels, result.counts, strict=True)) == CASE_HAS_ASTHMA
    assert not result.warnings


def test_an_ambiguous_id_column_is_a_warning(files):
    result = files.read("id,mrn,code\n1,2,J45\n2,1,F32\n", "id,label\n1,1\n2,0\n")
    assert "'mrn'" in result.warnings["two_id_columns"]


def test_an_explicit_id_column_must_be_in_one_of_the_files(files):
    assert "set as `id`" in files.refusal("mrn,code\n1,J45\n", "mrn,label\n1,1\n", id="mnr").message


@pytest.mark.parametrize(
    ("spelled", "cause"),
    [
        ("NA", "not a valid id"),
        ("NULL", "not a valid id"),
        ("1.23457E+11", "rounded"),
        ('"1,234"', "spelled"),
    ],
)
def test_an_id_that_a_program_has_altered_is_rejected(files, spelled, cause):
    error = files.refusal("mrn,code\n1,J45\n1234,F32\n", f"mrn,label\n1,1\n{spelled},0\n")
    assert (cause in error.message, error.field) == (True, "patients")


def test_redcaps_repeating_rows_are_one_chart(files):
    redcap = (
        "record_id,redcap_repeat_instrument,redcap_repeat_instance,age,label\n"
        "1,,,31,\n1,review,1,,1\n2,,,77,\n2,review,1,,0\n2,review,2,,1\n"
    )
    result = files.read("mrn,code\n1,J45\n2,F32\n", redcap, covariates=["age"])
    assert (result.ids, result.labels, result.covariates) == (["1", "2"], [1, -1], [[31], [77]])
    assert "no majority" in result.warnings["reviewers_disagree"]


def test_the_error_for_a_missing_class_mentions_conflicting_labels(files):
    charts = files.save(cohort="patient_id,label,J45\n1,0,1\n2,1,3\n2,0,3\n")
    problem = inspect_files(charts, TrainingConfig())["problem"]
    assert "leaving out 1 marked unsure or labelled both ways" in problem["message"]


def test_a_wide_redcap_export_keeps_each_records_counts(files):
    redcap = (
        "record_id,redcap_repeat_instance,age,J45,label\n1,,31,4,\n1,1,,,1\n2,,77,0,\n2,1,,,0\n"
    )
    result = files.read(redcap, covariates=["age"])
    assert (result.labels, result.counts, result.covariates) == (
        [1, 0],
        [{"J45": 4}, {}],
        [[31], [77]],
    )


def test_an_omop_cohort_table_gives_the_index_date(files):
    table = "cohort_definition_id,subject_id,cohort_start_date,label\n"
    table += "3,1,2020-01-05,1\n4,2,2021-01-05,0\n"
    events = "subject_id,code,date\n1,J45,2020-01-01\n2,J45,2020-01-01\n"
    result = files.read(events, table, window_days_before=30)
    assert result.counts == [{"J45": 1}, {}]
    assert "several_cohorts" in result.warnings
