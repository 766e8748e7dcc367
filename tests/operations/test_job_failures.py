"""A job that is stopped or refused says why, and leaves no process, file or version."""

import csv
import os
import signal
import time

import pytest

from app.jobs import workspace
from app.store import jobs
from tests.harness.processes import has_ended, wait_until
from tests.operations.helpers import (
    finished,
    freeze_mid_training,
    job_process,
    read_job,
    submit,
    versions,
)

MARKER = "MRN-4711"


@pytest.fixture(scope="module")
def site(deploy):
    return deploy("sqlite")


@pytest.fixture(scope="module")
def worker(site):
    return site.worker(fork_tasks=False)


def assert_nothing_left(deployment, worker):
    wait_until(lambda: not worker.descendants(), "the job's process to end")
    wait_until(lambda: not any(deployment.temporary.iterdir()), "the job's folder to go")
    assert versions(deployment) == []


def test_cancel_stops_the_computation(site, worker, slow_cohort):
    job_id = submit(site, slow_cohort)
    computation, _ = freeze_mid_training(worker)
    wait_until(lambda: read_job(site, job_id).progress > 0, "progress to reach the database")

    with site.database.write() as connection:
        jobs.cancel(connection, job_id, actor="admin")

    wait_until(lambda: has_ended(computation), "the computation to be killed")
    assert_nothing_left(site, worker)
    assert read_job(site, job_id).status == "cancelled"


@pytest.mark.parametrize(
    ("number", "code", "words"),
    [(signal.SIGKILL, "out_of_memory", "memory"), (signal.SIGUSR1, "crashed", "signal")],
)
def test_a_killed_computation_fails_its_job_with_the_reason(
    site, worker, cohort, number, code, words
):
    job_id = submit(site, cohort)
    job_process(worker).send_signal(number)

    job = finished(site, job_id)

    assert (job.status, job.error["code"], job.attempts) == ("failed", code, 1)
    assert words in job.error["message"]
    assert_nothing_left(site, worker)


@pytest.mark.parametrize(
    ("limit", "code", "setting"),
    [
        ({"job_timeout_seconds": 0.3}, "time_limit", "SCORE_JOB_TIMEOUT_SECONDS"),
        ({"job_memory_bytes": "60MiB"}, "out_of_memory", "SCORE_JOB_MEMORY_BYTES"),
        ({"max_codes": 10}, "limit_exceeded", "10"),
    ],
)
def test_a_limit_stops_the_computation(sqlite_deployment, slow_cohort, limit, code, setting):
    job_id = submit(sqlite_deployment, slow_cohort)
    worker = sqlite_deployment.worker(fork_tasks=False, **limit)

    job = finished(sqlite_deployment, job_id)

    assert (job.status, job.error["code"]) == ("failed", code)
    assert setting in job.error["message"]
    assert_nothing_left(sqlite_deployment, worker)


def negative_count(rows):
    rows[5]["SIM:007"] = -1


def fractional_count(rows):
    rows[5]["SIM:007"] = 2.5


def one_class(rows):
    for row in rows:
        row["label"] = 1


def missing_anchors(rows):
    anchors = [name for name in rows[0] if ":" in name and not name.startswith("SIM:")]
    for row in rows:
        for anchor in anchors:
            del row[anchor]


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (negative_count, "SIM:007"),
        (fractional_count, "SIM:007"),
        (one_class, "class"),
        (missing_anchors, "PheCode:428.2"),
    ],
)
def test_a_bad_cohort_is_refused_by_name(site, worker, cohort, tmp_path, spoil, named):
    rows = list(csv.DictReader(cohort.path.read_text().splitlines()))
    rows[5]["patient_id"] = MARKER
    spoil(rows)
    with (tmp_path / "bad.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)

    job = finished(site, submit(site, cohort, tmp_path / "bad.csv", promote=True))

    assert (job.status, job.error["code"], job.version) == ("failed", "invalid_input", None)
    assert named in job.error["message"]
    assert_nothing_left(site, worker)
    assert MARKER not in worker.log()
    assert job.error["message"] not in worker.log()


def test_the_computation_yields_the_processor_and_holds_no_password(postgres_deployment, cohort):
    submit(postgres_deployment, cohort)
    computation = job_process(postgres_deployment.worker(fork_tasks=False, job_nice=5))

    wait_until(lambda: computation.nice() == min(19, os.nice(0) + 5), "the priority to fall")
    assert not any("postgresql://" in value for value in computation.environ().values())


def test_only_abandoned_workspaces_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    abandoned = tmp_path / f"{workspace.PREFIX}abandoned"
    abandoned.mkdir()
    (abandoned / "cohort").write_text(MARKER)

    with workspace.new_workspace() as in_use:
        an_hour_ago = time.time() - 3600
        for folder in (abandoned, in_use.folder):
            os.utime(folder, (an_hour_ago, an_hour_ago))
        workspace.remove_abandoned_workspaces()

        assert list(tmp_path.iterdir()) == [in_use.folder]
