import re
from html import unescape

import pytest

from app.console import formatting, training_form
from app.console.formatting import field_label
from app.console.training_form import config_from_form, config_to_form
from app.web.http_errors import Problem
from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from tests.app.api.support import CONFIG, VERSION_1, form, ok, simulated_table
from tests.app.cli.extended_config import NEW_VALUES, ExtendedConfig
from tests.app.console.support import text_of
from tests.harness.processes import wait_until

FIELDS = config_to_form(TrainingConfig(**CONFIG)) | {"action": "train", "submission": "one"}


def upload(site, **files):
    parts = {part: (f"{part}.csv", content) for part, content in files.items()}
    return site.visitor.submit("/console/train", files=parts).headers["location"]


@pytest.fixture(scope="module")
def cohort(site):
    return upload(site, cohort=simulated_table().write_csv())


def test_a_config_survives_a_round_trip_through_the_form():
    unusual = {"cross_validate": False, "listed_only": True, "decimal": ",", "max_em_steps": 0}
    unusual["sources"] = {"a.b": {"code": ["x", 'y "z"'], "exclude": {"is void": ["1"]}}}
    config = TrainingConfig(**CONFIG | unusual, dataset_id="d", ignore=["a, b", "c"], k_m=0.5)
    assert config_from_form(config_to_form(config) | {"promote": "on"}, "d") == config


def test_the_form_has_one_labelled_field_for_every_option(site, cohort):
    html = unescape(site.visitor.get(cohort).text)
    options = [name for name in TrainingConfig.model_fields if name not in SERVICE_OPTIONS]
    assert sorted(re.findall(r'id="field-(\w+)"', html)) == sorted(
        [*options, "anchors_file", "phenotypes", "phenotypes_file"]
    )
    for name in options:
        assert f"{field_label(name)}</label>" in html


def test_a_new_option_appears_in_the_form_with_no_other_edit(site, cohort, monkeypatch):
    for module in (training_form, formatting):
        monkeypatch.setattr(module, "TrainingConfig", ExtendedConfig)
    html = site.visitor.get(cohort).text
    controls = {name: tag for tag, name in re.findall(r'<(\w+) [^>]*id="field-(new_\w+)"', html)}
    assert controls == {
        "new_number": "input",
        "new_switch": "input",
        "new_choice": "select",
        "new_list": "textarea",
        "new_optional_list": "textarea",
    }
    for text in ("A title</label>", "New choice</label>", "Help for the new number."):
        assert text in html
    config = ExtendedConfig(**NEW_VALUES, dataset_id="d")
    assert config_from_form(config_to_form(config), "d") == config
    with pytest.raises(Problem) as rejection:
        config_from_form(FIELDS | {"new_number": "many"}, "d")
    assert rejection.value.detail.startswith("A title: ")


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        ({"model": "<b>hf</b>"}, 422, "cannot be named '<b>hf</b>'"),
        ({"rank": "many"}, 422, "Rank: Input should be a valid integer"),
        ({"anchors": "<i>none</i>"}, 200, "The anchor '<i>none</i>' is not one of"),
    ],
)
def test_rejected_settings_are_named_and_kept_and_start_no_job(
    site, cohort, change, status, message
):
    before = ok(site.admin.get("/jobs"))
    answer = site.visitor.submit(cohort, **FIELDS | change)
    assert message in text_of(answer, status)
    ((name, typed),) = change.items()
    assert re.search(rf'name="{name}"[^>]* aria-invalid[^<]*{typed}', unescape(answer.text))
    assert 'value="PheCode:428.2"' in answer.text  # the codes can still be searched
    assert ok(site.admin.get("/jobs")) == before


@pytest.mark.parametrize("content", [b"\x00\x01\xff" * 50, b"patient_id,label,a\n1,1,3\n"])
def test_a_file_that_cannot_be_trained_on_is_explained(site, content):
    page = text_of(site.visitor.get(upload(site, cohort=content)))
    assert ok(site.admin.post("/inspect", **form(cohort=content)))["problem"]["message"] in page
    assert "None" not in page


def test_an_empty_file_is_rejected_on_upload(site):
    answer = site.visitor.submit("/console/train", files={"cohort": ("cohort.csv", b"")})
    assert "The cohort file is empty." in text_of(answer, 422)


def test_a_long_table_is_read_with_its_patients_file(site):
    events = "patient_id,code\n1,a\n1,b\n2,a\n3,c\n"
    patients = "patient_id,label,age\n1,1,70\n2,0,60\n3,,50\n"
    page = text_of(site.visitor.get(upload(site, cohort=events, patients=patients)))
    assert "Patients 3 3 rows Labelled 2 1 case Codes 3" in page
    assert "Long table" in page


def test_a_form_sent_twice_starts_one_job_which_holds_its_cohort_until_cancelled(site):
    visitor, cohort = site.visitor, upload(site, cohort=simulated_table().write_csv())
    (job,) = {visitor.submit(cohort, **FIELDS).headers["location"] for _ in range(2)}
    assert "Waiting for a worker" in text_of(visitor.get(job))
    assert "Train heart-failure queued" in text_of(visitor.get("/console/jobs"))
    assert "permanently deletes" in text_of(visitor.get(f"{cohort}/delete"))
    assert "needs this cohort" in text_of(visitor.submit(f"{cohort}/delete"), 409)

    visitor.submit(f"{job}/cancel")
    assert "The job was cancelled" in text_of(visitor.get(job))
    assert visitor.submit(f"{cohort}/delete").status_code == 303
    assert visitor.get(cohort).status_code == 404
    actions = [entry["action"] for entry in reversed(site.audit(actor="admin", limit=6))]
    assert actions == ["upload", "inspect", "train", "inspect", "cancel", "delete"]


def test_a_failed_training_and_a_scored_file_each_have_their_page(site):
    def finished(accepted):
        job = f"/console/jobs/{ok(accepted, 202)['job_id']}"
        done = ("failed", "succeeded")
        wait_until(lambda: ok(site.visitor.get(f"{job}/progress"))["status"] in done, "the job")
        return job

    table = simulated_table()
    training = site.admin.post("/train", **form({"anchors": ["absent"]}, cohort=table))
    scoring = site.admin.post(f"{VERSION_1}/score", **form(cohort=table))
    worker = site.deployment.worker(wait=False)
    failed, scored = finished(training), finished(scoring)
    worker.stop()
    assert "no version was created The anchor 'absent'" in text_of(site.visitor.get(failed))
    assert "Version 1 scored 300 rows" in text_of(site.visitor.get(scored))
    assert site.visitor.submit(f"{scored}/result").text.startswith("patient_id,gamma,e1")
