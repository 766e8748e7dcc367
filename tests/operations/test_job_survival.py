"""A job survives the death of its worker, and creates one version however often it runs."""

import pytest
from dbos import DBOSClient

from app.jobs.queue import JobQueue, workflow_id
from app.jobs.recovery import Sweeper
from app.store import Unavailable, leases
from tests.harness.processes import has_ended, wait_until
from tests.operations.helpers import (
    finished,
    freeze_mid_training,
    job_process,
    read_job,
    submit,
    versions,
)

QUICK_TAKEOVER = {"job_lease_seconds": 2.5, "job_max_attempts": 10, "database_timeout_seconds": 5}


def test_another_worker_finishes_the_job_of_a_killed_one(new_deployment, slow_cohort):
    deployment = new_deployment("postgres", **QUICK_TAKEOVER)
    job_id = submit(deployment, slow_cohort)
    doomed = deployment.worker(fork_tasks=False)
    computation, workspace = freeze_mid_training(doomed)

    computation.resume()
    doomed.kill()
    deployment.worker()

    job = finished(deployment, job_id)
    assert (job.status, job.version, versions(deployment)) == ("succeeded", 1, [1])
    assert job.attempts >= 2
    assert has_ended(computation)
    assert not workspace.folder.exists()


def test_a_lone_server_on_sqlite_finishes_its_job_after_a_restart(new_deployment, slow_cohort):
    deployment = new_deployment("sqlite", **QUICK_TAKEOVER)
    server = deployment.serve(fork_tasks=False)
    job_id = server.submit(slow_cohort.path, **slow_cohort.config)
    computation, _ = freeze_mid_training(server)

    computation.resume()
    server.kill()

    job = deployment.serve().wait_for_job(job_id)
    assert (job["status"], job["version"], versions(deployment)) == ("succeeded", 1, [1])
    assert read_job(deployment, job_id).attempts >= 2
    assert has_ended(computation)


def test_a_paused_worker_that_comes_back_adds_no_second_version(new_deployment, slow_cohort):
    deployment = new_deployment("postgres", **QUICK_TAKEOVER)
    job_id = submit(deployment, slow_cohort, promote=True)
    sleeper = deployment.worker(fork_tasks=False)
    computation, workspace = freeze_mid_training(sleeper)

    sleeper.pause()
    computation.resume()
    deployment.worker()
    job = finished(deployment, job_id)
    wait_until(lambda: has_ended(computation), "the paused worker's own computation")
    assert workspace.model.exists()
    sleeper.resume()
    sleeper.wait_for(lambda: "no longer holds the job" in sleeper.log(), "the worker to notice")

    assert (job.status, versions(deployment)) == ("succeeded", [1])
    assert read_job(deployment, job_id) == job


def test_a_job_outlasts_a_database_restart_on_its_first_attempt(
    private_postgres, new_deployment, slow_cohort
):
    deployment = new_deployment(private_postgres)
    job_id = submit(deployment, slow_cohort)
    worker = deployment.worker(fork_tasks=False)
    computation, _ = freeze_mid_training(worker)

    private_postgres.stop(crash=True)
    computation.resume()
    worker.wait_for_event("job is waiting for the database")
    private_postgres.start()

    job = finished(deployment, job_id)
    assert (job.status, job.attempts, versions(deployment)) == ("succeeded", 1, [1])
    second = submit(deployment, slow_cohort, anchors=["absent"])
    assert finished(deployment, second).error["code"] == "invalid_input"
    assert private_postgres.password not in worker.log()


def test_a_stopping_worker_hands_its_job_back(deployment, cohort):
    job_id = submit(deployment, cohort)
    worker = deployment.worker(fork_tasks=False)
    computation = job_process(worker)
    computation.suspend()

    assert worker.stop() == 0

    job = read_job(deployment, job_id)
    assert (job.status, job.attempts) == ("queued", 0)
    assert JobQueue(deployment.database).waiting_workflows() == {workflow_id(job_id, job.delivery)}
    assert has_ended(computation)
    assert list(deployment.temporary.iterdir()) == []


def test_a_worker_stops_while_the_database_is_down(private_postgres, new_deployment, cohort):
    deployment = new_deployment(private_postgres, database_timeout_seconds=2)
    submit(deployment, cohort)
    worker = deployment.worker(fork_tasks=False)
    computation = job_process(worker)
    computation.suspend()
    private_postgres.stop()

    assert worker.stop() == 0
    assert has_ended(computation)


@pytest.fixture
def hasty(new_deployment):
    """Any two sweeps are a lease apart."""
    return new_deployment(job_lease_seconds=3e-9, job_heartbeat_seconds=1e-10, job_max_attempts=2)


def take(deployment, job_id, *, claim=True):
    """What a worker does just before it dies."""
    delivery = read_job(deployment, job_id).delivery
    client = DBOSClient(system_database_engine=deployment.database.engine)
    client.delete_workflow(workflow_id(job_id, delivery))
    with deployment.database.write() as connection:
        return leases.claim(connection, job_id, delivery) if claim else None


def test_a_job_that_keeps_killing_workers_is_given_up(hasty, cohort):
    job_id = submit(hasty, cohort)
    sweeper = Sweeper(hasty.database, JobQueue(hasty.database))

    statuses = []
    for _ in range(2):
        take(hasty, job_id)
        sweeper.sweep(), sweeper.sweep()
        statuses.append(read_job(hasty, job_id).status)

    assert statuses == ["queued", "failed"]
    assert read_job(hasty, job_id).error["code"] == "worker_lost"


def test_a_job_dequeued_but_never_claimed_is_delivered_again(hasty, cohort):
    waiting, dropped = submit(hasty, cohort), submit(hasty, cohort)
    take(hasty, dropped, claim=False)
    queue = JobQueue(hasty.database)
    sweeper = Sweeper(hasty.database, queue)

    sweeper.sweep(), sweeper.sweep()

    assert queue.waiting_workflows() == {workflow_id(waiting, 1), workflow_id(dropped, 2)}


def test_a_live_worker_or_an_outage_does_not_trigger_recovery(
    private_postgres, new_deployment, cohort
):
    deployment = new_deployment(
        private_postgres, job_lease_seconds=3e-9, job_heartbeat_seconds=1e-10
    )
    job = take(deployment, submit(deployment, cohort))
    sweeper = Sweeper(deployment.database, JobQueue(deployment.database))

    sweeper.sweep()
    with deployment.database.write() as connection:
        leases.heartbeat(connection, job, "Fitting", 0.5)
    sweeper.sweep()
    private_postgres.stop()
    with pytest.raises(Unavailable):
        sweeper.sweep()
    private_postgres.start()
    sweeper.sweep()
    assert read_job(deployment, job.id).status == "running"

    sweeper.sweep()
    assert read_job(deployment, job.id).status == "queued"
