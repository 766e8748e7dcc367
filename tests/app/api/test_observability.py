"""Logs and metrics of a real server with two serving processes."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.app.api.support import (
    CONFIG,
    MODEL,
    PATIENT,
    VERSION_1,
    bearer,
    form,
    install,
    ok,
    problem,
)
from tests.harness.processes import wait_until

MARKER, COUNT_MARKER = "ZQXMARKER", 7654321
NEW_CONNECTION = {"Connection": "close"}


@pytest.fixture(scope="module")
def served(deploy, models):
    started = {}

    def on(backend):
        if backend not in started:
            deployment = install(deploy(backend, log_level="debug"), *models)
            flags = ("--workers", "2", "--no-jobs") if backend == "sqlite" else ()
            started[backend] = deployment, deployment.serve(*flags)
        return started[backend]

    return on


def sample(server, name, **labels):
    text = server.admin.get("/metrics", headers=NEW_CONNECTION).text
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    return sum(
        each.value
        for each in samples
        if each.name == name and labels.items() <= each.labels.items()
    )


def test_metrics_add_up_over_processes(served):
    deployment, server = served("sqlite")
    patient = PATIENT | {"version": 2, "counts": PATIENT["counts"] | {"NEW:1": 1}}
    gammas = []

    def score(_):
        return ok(server.admin.post("/phenotype", json=patient, headers=NEW_CONNECTION))["gamma"]

    def both_processes_have_scored():
        with ThreadPoolExecutor(8) as pool:
            gammas.extend(pool.map(score, range(16)))
        return len(list(deployment.temporary.glob("*/counter_*.db"))) == 2

    wait_until(both_processes_have_scored)
    for _ in range(3):
        version = {"model": MODEL, "version": "2"}
        assert sample(server, "score_gamma_count", **version) == len(gammas)
        assert sample(server, "score_gamma_sum", **version) == pytest.approx(sum(gammas))
        assert sample(server, "score_codes_total", **version) == 3 * len(gammas)
        assert sample(server, "score_unknown_codes_total", **version) == len(gammas)
    assert sample(server, "score_request_seconds_count", route="/phenotype") >= len(gammas)


@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_no_patient_data_reaches_a_log_or_a_metric(served, table, backend):
    deployment, server = served(backend)
    admin = server.admin
    marked = PATIENT | {"patient_id": MARKER, "counts": {MARKER: 1, "SIM:001": COUNT_MARKER}}
    bad = [
        marked | {"counts": {MARKER: -COUNT_MARKER}},
        marked | {"covariates": dict.fromkeys(PATIENT["covariates"], MARKER)},
        marked | {MARKER: MARKER},
    ]
    cohort = table.with_columns(
        **{"patient_id": MARKER + pl.col("patient_id"), "SIM:001": COUNT_MARKER}
    )
    bad_cohort = cohort.with_columns(**{"SIM:002": pl.lit(MARKER)})
    bundle = {
        "resourceType": "Bundle",
        "entry": [{"resource": {"resourceType": "Patient", "id": MARKER}}],
    }
    tensor = {"name": MARKER, "datatype": "BYTES", "shape": [1], "data": [MARKER]}
    answers = [
        *(admin.post("/phenotype", json=patient) for patient in (marked, *bad)),
        admin.post("/phenotype", content=json.dumps(marked)[:-1]),
        admin.post("/phenotype/batch", json={"patients": [marked, *bad]}),
        admin.post(f"/phenotype/fhir?covariate.age={COUNT_MARKER}", json=bundle),
        admin.post(f"/v2/models/{MODEL}/infer", json={"inputs": [tensor]}),
        admin.post(f"{VERSION_1}/suggest", **form(cohort=cohort)),
        admin.post(f"{VERSION_1}/evaluate", **form(cohort=bad_cohort)),
        admin.get(f"/audit?patient_id={MARKER}"),
        admin.get(f"/jobs/{MARKER}"),
    ]
    assert all(MARKER in answer.text or "not valid JSON" in answer.text for answer in answers)
    problem(admin.get(f"/{MARKER}"), 404)
    problem(admin.get("/models", headers=bearer(f"score_{MARKER}")), 401)
    if backend == "postgres":  # the one that works jobs
        accepted = ok(admin.post("/train", **form(CONFIG, cohort=bad_cohort)), 202)
        assert server.wait_for_job(accepted["job_id"])["status"] == "failed"

    # An unexpected failure, inside a statement that contains the patient's id.
    deployment.as_owner("ALTER TABLE audit RENAME TO elsewhere")
    problem(admin.post("/phenotype", json=marked), 503)
    deployment.as_owner("ALTER TABLE elsewhere RENAME TO audit")
    assert "exception" in server.wait_for_event("The database is unavailable")

    for text in (admin.get("/metrics").text, server.log()):
        assert "/phenotype/batch" in text
        for secret in (MARKER, deployment.admin_key):
            assert secret not in text
        assert not re.search(rf"(?<![\w.]){COUNT_MARKER}", text)


def test_a_request_is_logged_under_its_id(served):
    _, server = served("sqlite")
    answer = server.admin.get(VERSION_1, headers={"X-Request-ID": "gateway-17"})
    assert answer.headers["X-Request-ID"] == "gateway-17"
    (line,) = wait_until(
        lambda: [each for each in server.events("request") if each["request_id"] == "gateway-17"]
    )
    assert (line["route"], line["status"], line["actor"]) == (
        "/models/{name}/versions/{version}",
        200,
        "admin",
    )
