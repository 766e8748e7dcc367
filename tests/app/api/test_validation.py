"""The workflow from no labels to a recalibrated version, over HTTP."""

import polars as pl
import pytest

from model_core import simulate_ehr
from tests.app.api.support import CONFIG, MODEL, PATIENT, VERSION_1, form, ok, problem


def test_anchors_then_charts_then_a_threshold(sqlite_deployment, table, tmp_path):
    server = sqlite_deployment.serve()
    admin, extract = server.admin, table.drop("label")
    truth = dict(zip(table["patient_id"], simulate_ehr(300).true_labels.tolist(), strict=True))

    def train(**files):
        job = server.wait_for_job(ok(admin.post("/train", **form(CONFIG, **files)), 202)["job_id"])
        assert job["status"] == "succeeded", job
        return ok(admin.post("/phenotype", json=PATIENT | {"version": job["version"]}))

    assert "not yet a risk" in train(cohort=extract)["warnings"][0]
    drawn = ok(admin.post("/sample", **form(CONFIG | {"count": 80}, cohort=extract)))
    assert [each["charts"] for each in drawn["precision"]] == [80, 160]
    charts = pl.DataFrame(drawn["charts"]).with_columns(
        label=pl.col("patient_id").replace_strict(truth)
    )
    second = train(cohort=extract, patients=charts)
    assert second["warnings"] == []

    more = ok(
        admin.post(f"{VERSION_1}/sample", **form({"count": 20}, cohort=extract, charts=charts))
    )
    assert (more["new"], more["earlier"]) == (20, 80)
    measured = ok(
        admin.post(
            f"{VERSION_1}/evaluate",
            **form({"subgroups": ["female"]}, cohort=extract, patients=charts),
        )
    )
    weighted = (charts["label"] * charts["sampling_weight"]).sum() / 300
    assert measured["estimates"]["prevalence"]["value"] == pytest.approx(weighted)
    assert len(measured["subgroups"]["female"]) == 2

    made = admin.post(f"/models/{MODEL}/versions/2/recalibrate", **form({"threshold": 0.123}))
    assert (ok(made, 201)["version"], made.json()["parent"]) == (3, 2)
    assert ok(admin.get(made.headers["location"]))["lineage"]["parent"]["version"] == 2
    third = ok(admin.post("/phenotype", json=PATIENT | {"version": 3}))
    assert (third["gamma"], third["threshold"]) == (second["gamma"], 0.123)
    actions = [entry["action"] for entry in ok(admin.get("/audit"))["entries"]]
    assert (actions.count("sample"), actions.count("recalibrate")) == (2, 1)


def test_what_cannot_be_drawn_or_recalibrated_is_refused_by_name(service, table):
    refused = problem(service.admin.post("/sample", **form(cohort=table)), 422)
    assert refused["field"] == "config.anchors"
    assert (
        "needs reviewed charts"
        in problem(service.admin.post(f"{VERSION_1}/recalibrate", **form()), 422)["detail"]
    )
    both = form({"threshold": 0.5, "target_ppv": 0.9})
    assert (
        "only one" in problem(service.admin.post(f"{VERSION_1}/recalibrate", **both), 422)["detail"]
    )
