"""Values that inspection, sampling, subgroups and Bundles must read as training does."""

import pytest

import score_ehr
from score_ehr.options import TrainingConfig
from score_ehr.workflows.inspect import inspect_files
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.test_values import cohort, csv_of


def test_inspect_does_not_suggest_ignoring_codes_that_are_true_or_false(files):
    table = files.save(cohort="mrn,J45,F32\na,TRUE,FALSE\nb,FALSE,TRUE\n")
    assert inspect_files(table, TrainingConfig())["suggested_config"]["ignore"] == []


def test_top_coded_ages_can_be_subgroups(files):
    table = csv_of(cohort().assign(age=["> 89", *range(20, 79)]))
    assert files.read(table, covariates=["age"], subgroups=["age"]).covariates[0] == [90]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_sampling_keeps_the_meaning_of_declared_labels(files):
    frame, coding = cohort(120), {"case_values": ["0"], "control_values": ["1"]}
    earlier = frame[["mrn"]][:3].assign(label=[0, 1, 1])
    charts = score_ehr.sample(frame, patients=earlier, anchors="J45", count=20, **coding)
    assert files.read(csv_of(frame), csv_of(charts), **coding).labels[:3] == [1, 0, 0]


@pytest.mark.slow
def test_a_placeholder_date_in_a_bundle_is_not_the_latest_event(trained):
    model, person = trained("omop"), clinic.people(1, seed=8)[0]
    body = clinic.as_bundle(person)
    expected = clinic.score_bundle(model, body, None).counted
    visit = {"resourceType": "Encounter", "status": "finished", "period": {"start": "9999-12-31"}}
    body["entry"].append({"resource": visit})
    score = clinic.score_bundle(model, body, None)
    for part in ("counts", "covariates"):
        assert score.counted[part] == expected[part]
    assert any("placeholder" in warning for warning in score.warnings)
