import hashlib
from datetime import datetime

import polars as pl
import pytest
import sqlalchemy as sa
from sklearn.metrics import roc_auc_score

from app.store import tables
from tests.app.api.support import (
    CONFIG,
    VERSION_1,
    form,
    ok,
    patients_of,
    problem,
    replica,
    simulated_table,
)


def test_a_cohort_is_stored_listed_used_and_deleted(fresh, table):
    admin = fresh.admin
    answer = admin.post("/datasets", **form({"retention_days": 2}, cohort=table))
    stored = ok(answer, 201)
    assert (
        stored["files"]["cohort"]["sha256"]
        == hashlib.sha256(table.write_csv().encode()).hexdigest()
    )
    assert stored["name"] == "cohort.csv"
    assert stored["expires_at"] > stored["created_at"]
    assert ok(admin.get("/datasets")) == {"datasets": [stored]}
    by_id = form(CONFIG | {"dataset_id": stored["id"]})
    assert ok(admin.post("/inspect", **by_id))["summary"]["rows"] == len(table)

    assert admin.delete(answer.headers["Location"]).status_code == 204
    problem(admin.get(answer.headers["Location"]), 404)
    problem(admin.post("/inspect", **by_id), 404)
    problem(admin.post("/train", **by_id), 404)
    entries = fresh.audit(actor="admin")
    assert [each["action"] for each in entries] == ["delete", "inspect", "upload"]
    assert {each["detail"]["dataset_id"] for each in entries} == {stored["id"]}


def test_actions_share_the_counts_of_a_stored_cohort_but_not_those_of_an_upload(fresh, table):
    admin = fresh.admin
    config = CONFIG | {"dataset_id": ok(admin.post("/datasets", **form(cohort=table)), 201)["id"]}

    def entries():
        with fresh.deployment.database.read() as connection:
            return connection.scalars(sa.select(tables.cache_entries.c.file_id)).all()

    first = ok(admin.post("/inspect", **form(config)))
    (entry,) = entries()
    assert ok(admin.post("/inspect", **form(config | {"seed": 1}))) == first
    labels = table.select("patient_id", label=0).tail(5)
    for part in ("charts", "patients"):
        summary = ok(admin.post("/inspect", **form(config, **{part: labels})))["summary"]
        assert summary["labelled"] == first["summary"]["labelled"] + 5
    assert entries() == [entry]


def test_a_dry_run_says_why_training_would_refuse(service, table):
    assert ok(service.admin.post("/inspect", **form(CONFIG, cohort=table)))["ok"]
    found = ok(
        service.admin.post("/inspect", **form(CONFIG | {"anchors": ["NEW:1"]}, cohort=table))
    )
    assert not found["ok"]
    assert found["problem"]["field"] == "config.anchors"


def test_evaluation_agrees_with_the_scores_of_the_same_patients(service):
    new = simulated_table(seed=1).drop_nulls("label")
    upload = form({"label": "chart"}, cohort=new.rename({"label": "chart"}))
    performance = ok(service.admin.post(f"{VERSION_1}/evaluate", **upload))
    scored = ok(service.admin.post("/phenotype/batch", json={"patients": patients_of(new)}))
    auc = roc_auc_score(new["label"], [result["gamma"] for result in scored["results"]])
    assert performance["auc"]["value"] == pytest.approx(auc, abs=1e-3)
    assert (performance["version"], performance["rows"]) == (1, len(new))
    assert service.audit(action="evaluate")[0]["version"] == 1


def test_suggested_charts_are_unlabelled_and_audited(service, table):
    answer = service.admin.post(f"{VERSION_1}/suggest", **form({"count": 5}, cohort=table))
    suggested = {chart["patient_id"] for chart in ok(answer)["charts"]}
    assert len(suggested) == 5
    assert suggested <= set(table.filter(pl.col("label").is_null())["patient_id"])
    entries = service.audit(request_id=answer.headers["X-Request-ID"], action="score")
    assert {entry["patient_id"] for entry in entries} == suggested


def test_a_bad_cell_is_named_by_row_and_column(service, table):
    spoiled = table.clone()
    spoiled[2, "SIM:001"] = -4
    refusal = problem(service.admin.post(f"{VERSION_1}/evaluate", **form(cohort=spoiled)), 422)
    assert (refusal["field"], refusal["row"], refusal["column"]) == ("cohort", 4, "SIM:001")


@pytest.mark.parametrize(
    ("request_", "status", "field"),
    [
        (form(), 422, "cohort"),
        (form(cohort=b""), 422, "cohort"),
        (form({"dataset_id": "abc"}, cohort=b"x"), 422, "config.dataset_id"),
        (form({"anchor": ["a"]}, cohort=b"x"), 422, "config.anchor"),
        (form({"method": "magic"}, cohort=b"x"), 422, "config.method"),
        (form({"model": "<b>"}, cohort=b"x"), 422, "config.model"),
        (form(cohort=b"x", embedding=b"x"), 422, "embedding"),
        ({"files": {"cohort": b"x", "config": (None, "{model: 1}")}}, 422, "config"),
        ({"files": [("cohort", b"x"), ("cohort", b"y")]}, 422, "cohort"),
        ({"data": {"cohort": "cohort.csv"}}, 422, "cohort"),
        ({"json": {"model": "a"}}, 415, "Content-Type"),
        ({"content": b"x", "headers": {"Content-Type": "multipart/form-data"}}, 422, "body"),
    ],
)
def test_a_bad_form_is_refused_by_name_and_starts_no_job(service, request_, status, field):
    assert problem(service.admin.post("/train", **request_), status)["field"] == field
    assert ok(service.admin.get("/jobs")) == {"jobs": []}


def test_an_upload_cannot_ask_to_be_kept_beyond_the_retention_time(sqlite_deployment, table):
    with replica(sqlite_deployment, dataset_retention_days=10) as service:
        for requested, granted in ((None, 10), (2, 2), (99, 10)):
            upload = form({"retention_days": requested}, cohort=table)
            stored = ok(service.admin.post("/datasets", **upload), 201)
            start, end = (datetime.fromisoformat(stored[at]) for at in ("created_at", "expires_at"))
            assert (end - start).total_seconds() / 86400 == pytest.approx(granted, abs=0.01)
