"""PostgreSQL goes away under load, and comes back."""

import time

import pytest

from app.store import audit_search
from tests.harness.processes import wait_until
from tests.operations.helpers import freeze_mid_training, install, library_gammas
from tests.operations.traffic import MAX_REQUESTS, Traffic

# Long enough to distinguish a slow response from a hang on a busy machine. Not a speed target.
NO_HANG_SECONDS = 15


@pytest.fixture
def site(private_postgres, new_deployment, models):
    deployment = new_deployment(private_postgres, database_timeout_seconds=2)
    install(deployment, models)
    return deployment


def test_every_answer_is_right_and_audited_or_a_503(site, private_postgres, cohort, models):
    server = site.serve("--no-jobs")
    clients = [server.client(site.admin_key) for _ in range(4)]
    outages = [
        (private_postgres.stop, private_postgres.start),
        (lambda: private_postgres.stop(crash=True), private_postgres.start),
        (private_postgres.pause, private_postgres.resume),
    ]

    with Traffic(clients, cohort.patients) as traffic:
        traffic.wait_for(200)
        for break_it, mend_it in outages:
            break_it()
            traffic.wait_for(503, count=4)
            assert server.admin.get("/health/ready").status_code == 503
            assert server.admin.get("/health/live").status_code == 200
            mend_it()
            traffic.wait_for(200)

    server.wait_until_ready()
    assert {answer.status for answer in traffic.answers} == {200, 503}
    assert max(answer.seconds for answer in traffic.answers) < NO_HANG_SECONDS
    traffic.assert_right({1: library_gammas(models[0], cohort.patients)})
    with site.database.read() as connection:
        rows = audit_search.search(connection, action="score", limit=2 * MAX_REQUESTS)
    served = {answer.patient_id for answer in traffic.answers if answer.status == 200}
    assert served <= {row.patient_id for row in rows}
    assert "request-" not in server.log()
    assert private_postgres.password not in server.log()


def test_with_audit_in_the_log_scoring_goes_on(site, private_postgres, cohort, models):
    key = site.admin_key
    server = site.serve("--no-jobs", audit="log")

    with Traffic([server.client(key) for _ in range(2)], cohort.patients) as traffic:
        traffic.wait_for(200)
        private_postgres.stop(crash=True)
        # Longer than cached keys and aliases stay valid with SCORE_AUDIT=database.
        outlasted = time.monotonic() + 6
        wait_until(lambda: traffic.answers[-1].sent_at > outlasted, "the outage to last")

    assert {answer.status for answer in traffic.answers} == {200}
    traffic.assert_right({1: library_gammas(models[0], cohort.patients)})
    assert len(server.events("audit")) == len(traffic.answers)
    assert "request-" not in server.log()


def test_a_read_only_database_is_an_outage_and_costs_no_training(
    site, private_postgres, slow_cohort
):
    server = site.serve("--no-jobs")
    worker = site.worker(fork_tasks=False, job_lease_seconds=2)
    job_id = server.submit(slow_cohort.path, **slow_cohort.config)
    process, _ = freeze_mid_training(worker)

    private_postgres.set_read_only(True)
    wait_until(lambda: server.admin.get("/health/ready").status_code == 503, "unreadiness")
    assert server.admin.post("/train", files={"cohort": b"id,a\n1,1\n"}).status_code == 503
    process.resume()
    wait_until(
        lambda: len(worker.events("job is waiting for the database")) > 12, "a lease to pass"
    )
    private_postgres.set_read_only(False)

    job = server.wait_until_ready().wait_for_job(job_id)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)


def test_a_database_without_the_queues_tables_is_not_ready(site, private_postgres):
    server = site.serve("--no-jobs")
    private_postgres.execute("DROP SCHEMA dbos CASCADE", site.database.url.database)
    for answer in (
        server.admin.get("/health/ready"),
        server.admin.post("/train", files={"cohort": b"id,a\n1,1\n"}),
    ):
        assert (answer.status_code, "migrate" in answer.json()["detail"]) == (503, True)
