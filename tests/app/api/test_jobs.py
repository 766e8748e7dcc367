"""The job routes with no worker, so that jobs stay queued."""

from datetime import datetime, timedelta

from tests.app.api.support import CONFIG, MODEL, VERSION_1, form, ok, problem


def test_a_job_is_listed_cancelled_and_audited(fresh, table):
    admin = fresh.admin
    answer = admin.post("/train", **form(CONFIG, cohort=table))
    location = answer.headers["Location"]
    assert location == f"/jobs/{ok(answer, 202)['job_id']}"
    job = ok(admin.get(location))
    assert (job["status"], job["model"], job["version"], job["error"]) == (
        "queued",
        MODEL,
        None,
        None,
    )
    assert ok(admin.get("/jobs?status=queued")) == {"jobs": [job]}
    assert 'score_jobs{kind="train",status="queued"} 1.0' in admin.get("/metrics").text
    problem(admin.delete(f"/datasets/{job['dataset_id']}"), 409)

    assert ok(admin.post(f"{location}/cancel"))["status"] == "cancelled"
    assert ok(admin.get("/jobs?status=queued")) == {"jobs": []}
    assert [each["action"] for each in fresh.audit(actor="admin")] == ["cancel", "train", "upload"]
    problem(admin.get("/jobs/none"), 404)


def test_an_idempotency_key_gives_one_job_for_one_request(fresh, table):
    def submit(config):
        headers = {"Idempotency-Key": "nightly"}
        return fresh.admin.post("/train", headers=headers, **form(config, cohort=table))

    assert ok(submit(CONFIG), 202) == ok(submit(CONFIG), 202)
    problem(submit(CONFIG | {"seed": 1}), 409)
    assert len(ok(fresh.admin.get("/jobs"))["jobs"]) == 1
    assert len(ok(fresh.admin.get("/datasets"))["datasets"]) == 1


def test_a_stored_cohort_with_new_embeddings_expires_with_the_original(fresh, table):
    admin = fresh.admin
    original = ok(admin.post("/datasets", **form({"retention_days": 1}, cohort=table)), 201)
    request = form({"dataset_id": original["id"]}, embeddings=b"code,e1\nSIM:001,0.5\n")
    job = ok(admin.get(admin.post("/train", **request).headers["Location"]))
    combined = ok(admin.get(f"/datasets/{job['dataset_id']}"))
    assert combined["files"]["cohort"] == original["files"]["cohort"]
    assert "embeddings" in combined["files"]
    expiries = [datetime.fromisoformat(each["expires_at"]) for each in (combined, original)]
    assert abs(expiries[0] - expiries[1]) < timedelta(minutes=5)


def test_scores_cannot_be_downloaded_before_they_exist(fresh, table):
    answer = fresh.admin.post(f"{VERSION_1}/score", **form(cohort=table))
    assert (
        "queued" in problem(fresh.admin.get(f"{answer.headers['Location']}/result"), 409)["detail"]
    )
