"""Windows that differ from training's."""

from datetime import date, datetime, timedelta

import pytest

from score_ehr.io.cohort_files import CohortFiles
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_csv, as_parquet

PERSONS = clinic.people(5, seed=8)


@pytest.mark.slow
def test_a_meds_model_ignores_events_after_the_prediction_time(trained, tmp_path):
    model = trained("meds", window_days_after=None)
    assert any(day > clinic.INDEX for person in PERSONS for day in person.visits)
    for write in (clinic.as_long, clinic.as_omop):
        result, _ = clinic.scored(model, write(PERSONS, tmp_path / write.__name__))
        assert [result[str(p.id)][:2] for p in PERSONS] == [p.expected() for p in PERSONS]
    for person in PERSONS:
        assert (
            clinic.score_bundle(model, clinic.as_bundle(person)).counted["counts"]
            == person.expected()[0]
        )


@pytest.mark.parametrize("count_days", [False, True])
def test_a_prediction_time_is_exact_to_the_microsecond(files, count_days):
    at = datetime(2020, 5, 1, 12, 0, 0, 500)
    steps = {"after": 1, "at": 0, "before": -1}
    events = [
        ["subject_id", "time", "code"],
        *([1, at + timedelta(microseconds=n), c] for c, n in steps.items()),
    ]
    labels = [["subject_id", "prediction_time", "boolean_value"], [1, at, True]]
    assert files.read(as_parquet(events), as_parquet(labels), count_days=count_days).counts == [
        {"at": 1, "before": 1}
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("days", "is_short"), [(59, True), (400, False)])
def test_a_short_record_is_a_warning(trained, tmp_path, days, is_short):
    written = clinic.as_omop(PERSONS, tmp_path)
    header = ["person_id", "observation_period_start_date", "observation_period_end_date"]
    period = [PERSONS[0].id, clinic.INDEX - timedelta(days), clinic.INDEX]
    clinic.save(written.cohort / "observation_period.csv", as_csv([header, period]))
    _, notes = clinic.scored(trained("omop"), written)
    assert ("short_records" in notes) == is_short
    assert not is_short or (
        "1 of 5 rows" in notes["short_records"] and "60 of 201 days" in notes["short_records"]
    )


def test_a_window_that_starts_before_the_extract_is_a_warning(files, tmp_path):
    written = clinic.as_long(clinic.people(60, seed=8), tmp_path)
    assert (
        "short_records"
        in files.read(written.cohort, written.patients, window_days_before=700).warnings
    )
    assert (
        "short_records"
        not in files.read(written.cohort, written.patients, **clinic.WINDOW).warnings
    )


@pytest.mark.slow
@pytest.mark.parametrize(("days_ago", "is_over"), [(10, False), (40, True), (-30_000, True)])
def test_a_window_that_has_not_ended_is_a_warning_unless_dates_are_shifted(
    trained, tmp_path, days_ago, is_over
):
    model, index = trained("omop", window_days_after=30), date.today() - timedelta(days_ago)
    said = clinic.score_bundle(model, clinic.as_bundle(PERSONS[0]), index).warnings
    assert any(str(index + timedelta(30)) in warning for warning in said) != is_over
    patients = clinic.save(tmp_path / "now.csv", f"person_id,index_date\n{PERSONS[0].id},{index}\n")
    _, notes = clinic.scored(model, CohortFiles(clinic.as_omop(PERSONS, tmp_path).cohort, patients))
    assert ("window_not_over" in notes) != is_over
