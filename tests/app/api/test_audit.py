import asyncio
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service.coalesced_calls import SharedCall
from app.service.errors import Outage
from tests.app.api.support import MODEL, PATIENT, bearer, install, ok, problem, replica
from tests.harness.processes import wait_until


def test_a_score_is_audited_before_its_response_arrives(fresh):
    ward = bearer(fresh.deployment.create_key("ward", "scorer"))

    def score_and_look(number):
        patient = PATIENT | {"patient_id": f"p{number}"}
        answer = fresh.admin.post("/phenotype", json=patient, headers=ward)
        (entry,) = fresh.audit(patient_id=ok(answer)["patient_id"])
        assert entry["request_id"] == answer.headers["X-Request-ID"]
        return entry["actor"], entry["action"], entry["model"], entry["version"]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(score_and_look, range(40))) == {("ward", "score", MODEL, 1)}


def test_a_batch_audits_the_patients_it_scored_whatever_their_ids(fresh):
    ids = ["O'Brien; --", "nul\x00", "名前", None]
    patients = [PATIENT | {"patient_id": each} for each in ids]
    refused = PATIENT | {"counts": {"SIM:001": -1}}
    ok(fresh.admin.post("/phenotype/batch", json={"patients": [*patients, refused]}))
    audited = {entry["patient_id"] for entry in fresh.audit(action="score")}
    assert audited == {"O'Brien; --", "nul\ufffd", "名前", None}


def test_the_trail_is_filtered_and_paged(fresh):
    for number in range(5):
        ok(fresh.score(patient_id=f"p{number}", version=1 + number % 2))
    wanted = {"action": "score", "model": MODEL, "version": 1, "limit": 2}
    first = ok(fresh.admin.get("/audit", params=wanted))
    last = ok(fresh.admin.get("/audit", params=wanted | {"before": first["next"]}))
    assert [each["patient_id"] for each in first["entries"] + last["entries"]] == ["p4", "p2", "p0"]
    assert last["next"] is None
    since, until = first["entries"][1]["at"], first["entries"][0]["at"]
    assert [each["patient_id"] for each in fresh.audit(since=since, until=until)] == ["p3", "p2"]
    # A misspelt filter would otherwise list everybody as if they matched.
    assert problem(fresh.admin.get("/audit?patient=p1"), 422)["field"] == "patient"


def test_an_outage_stops_audited_scoring_but_not_logged_scoring(
    private_postgres, new_deployment, models, caplog
):
    caplog.set_level(logging.INFO, "app.audit")
    deployment = install(new_deployment(private_postgres), *models)
    with replica(deployment) as audited, replica(deployment, audit="log") as logged:
        before = ok(audited.score())
        private_postgres.stop()
        refusal = audited.score()
        assert "database" in problem(refusal, 503)["detail"]
        assert "Retry-After" in refusal.headers
        problem(audited.admin.get("/health/ready"), 503)
        ok(audited.admin.get("/health/live"))

        assert ok(logged.score()) == before
        assert ok(logged.admin.get("/health/ready"))["status"] == "degraded"
        assert "score_database_up 0.0" in logged.admin.get("/metrics").text
        problem(logged.score(version=2), 503)
        (line,) = (vars(record) for record in caplog.records if record.name == "app.audit")
        assert (line["actor"], line["model"], line["version"]) == ("admin", MODEL, 1)
        assert "p1" not in line.values()

        private_postgres.start()
        wait_until(lambda: audited.score().status_code == 200)
        assert len(audited.audit(action="score")) == 2


def test_callers_who_arrive_during_a_commit_share_the_next():
    commits, started, release = [], threading.Event(), threading.Event()

    def commit(rows):
        started.set()
        release.wait()
        commits.append(rows)

    async def scenario():
        shared = SharedCall(commit, "The database", timeout=60)
        first = shared.submit([0])
        await asyncio.to_thread(started.wait)
        others = [shared.submit([number]) for number in (1, 2, 3)]
        others.pop().cancel()  # a caller who hangs up must not disturb the rest
        release.set()
        await asyncio.gather(first, *others)

    asyncio.run(scenario())
    assert commits == [[0], [1, 2, 3]]


def test_a_commit_that_hangs_is_an_outage():
    release = threading.Event()

    async def scenario():
        await SharedCall(lambda _: release.wait(), "The database", timeout=0.05).submit([0])

    with pytest.raises(Outage, match="The database is unavailable"):
        asyncio.run(scenario())
    release.set()
