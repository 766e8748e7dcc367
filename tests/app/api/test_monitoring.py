import polars as pl
import pytest

from app.store.tables import flagged_patients
from tests.app.api.support import MODEL, VERSION_1, form, install, ok, patients_of
from tests.harness.processes import wait_until

ANCHOR = "PheCode:428.2"


def test_live_and_bulk_scores_are_summed_and_drift_is_reported(deployment, models, table):
    server = install(deployment, models[0]).serve()
    admin, patients = server.admin, patients_of(table)

    def seen(total):
        def reached():
            found = ok(admin.get(f"{VERSION_1}/monitoring"))
            return sum(week["rates"]["patients"] for week in found["weeks"]) == total and found

        return wait_until(reached, "the sums")

    def drift_metric():
        return f'score_drift{{model="{MODEL}",version="1"}} 1.0' in admin.get("/metrics").text

    results = ok(admin.post("/phenotype/batch", json={"patients": patients * 10}))["results"]
    usual = seen(3000)
    rates = usual["weeks"][0]["rates"]
    assert (
        rates["anchors"][ANCHOR]
        == usual["training"]["anchors"][ANCHOR]
        == (table[ANCHOR] > 0).mean()
    )
    assert rates["unknown_codes"] == pytest.approx(usual["training"]["unknown_codes"])
    assert rates["mean_gamma"] == pytest.approx(sum(r["gamma"] for r in results) / 3000)
    assert (rates["mean_gamma"], rates["flagged"]) == pytest.approx(
        (usual["training"]["mean_gamma"], usual["training"]["flagged"]), abs=0.02
    )
    assert (usual["warnings"], drift_metric()) == ([], False)

    without = [p | {"counts": p["counts"] | {ANCHOR: 0}} for p in patients]
    ok(admin.post("/phenotype/batch", json={"patients": (without * 4)[:1000]}))
    assert ANCHOR in seen(4000)["warnings"][0]["message"]
    assert drift_metric()

    renamed = table.rename({code: f"new {code}" for code in table.columns[5::5]})
    job = server.wait_for_job(
        ok(admin.post(f"{VERSION_1}/score", **form({"details": True}, cohort=renamed)), 202)[
            "job_id"
        ]
    )
    assert (
        "codes are unknown, against"
        in {w["code"]: w["message"] for w in job["summary"]["warnings"]}["drift"]
    )
    seen(4300)
    flagged = ok(admin.get(f"/jobs/{job['id']}/flagged", params={"limit": 1000}))["patients"]
    scores = pl.read_csv(admin.get(f"/jobs/{job['id']}/result").content).filter(predicted_label=1)
    assert [each["gamma"] for each in flagged] == pytest.approx(
        scores["gamma"].sort(descending=True).to_list()
    )
    assert flagged[0]["reasons"][0]["log_odds"] > 0
    assert admin.delete(f"/datasets/{job['dataset_id']}").status_code == 204
    with deployment.database.read() as connection:
        assert not connection.execute(flagged_patients.select()).all()
