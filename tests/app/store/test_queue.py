from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import sqlalchemy as sa

from app.jobs.queue import JobQueue, workflow_id
from app.store import Conflict, NotFound, QueueFull, datasets, jobs, leases
from app.store.tables import files


def stored_files(database):
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(files))


def test_a_job_and_its_delivery_commit_together(database, submit):
    job = submit()
    with pytest.raises(NotFound, match="no version 7"):
        submit(kind="score", version=7)
    with pytest.raises(NotFound, match="no stored cohort"):
        submit("no-such-id")

    assert JobQueue(database).waiting_workflows() == {workflow_id(job.id, 1)}
    assert stored_files(database) == 1


def test_a_repeated_idempotency_key_gets_the_first_job(database, submit):
    with ThreadPoolExecutor(6) as pool:
        ids = set(pool.map(lambda _: submit(idempotency_key="k").id, range(6)))

    assert len(ids) == 1
    assert stored_files(database) == 1
    assert submit(idempotency_key="k", actor="another").id not in ids


def test_an_idempotency_key_cannot_be_reused_for_another_request(submit, upload):
    submit(idempotency_key="k")

    with pytest.raises(Conflict, match="different request"):
        submit(idempotency_key="k", config={"seed": 1})
    upload.paths["cohort"].write_text("other patients")
    with pytest.raises(Conflict, match="different request"):
        submit(idempotency_key="k")


def test_the_queue_limit_holds_under_concurrent_submissions(database, submit):
    database.settings = database.settings.model_copy(update={"max_queued_jobs": 3})
    first = submit(idempotency_key="k")

    def try_to_submit(_):
        with suppress(QueueFull):
            return submit()

    with ThreadPoolExecutor(6) as pool:
        accepted = [job for job in pool.map(try_to_submit, range(6)) if job]

    assert len(accepted) == 2
    assert stored_files(database) == 3
    assert submit(idempotency_key="k").id == first.id


def test_a_superseded_worker_can_change_nothing(database, submit):
    job = submit()
    with database.write() as connection:
        first = leases.claim(connection, job.id, 1)
        assert leases.claim(connection, job.id, 1) is None
        assert JobQueue(database).requeue(connection, first, first.attempts)
        second = leases.claim(connection, job.id, 2)

        assert not leases.heartbeat(connection, first, "late", 0.9)
        assert not leases.succeed(connection, first)
        assert not leases.fail(connection, first, {"code": "crashed"})
        assert not JobQueue(database).requeue(connection, first, 0)
        assert jobs.get(connection, job.id) == second
        assert second.attempts == 2

        assert leases.succeed(connection, second)
        assert not leases.succeed(connection, second)


def test_cancelling_is_final_and_repeatable(database, submit):
    waiting, started, done = submit(), submit(), submit()
    with database.write() as connection:
        started = leases.claim(connection, started.id, 1)
        leases.succeed(connection, leases.claim(connection, done.id, 1))

        for job in (waiting, started, started):
            assert jobs.cancel(connection, job.id, actor="admin").status == "cancelled"
        assert leases.claim(connection, waiting.id, 1) is None
        assert not leases.succeed(connection, started)
        with pytest.raises(Conflict, match="already succeeded"):
            jobs.cancel(connection, done.id, actor="admin")
        assert jobs.counts(connection) == {("train", "cancelled"): 2, ("train", "succeeded"): 1}


def test_jobs_are_listed_newest_first(database, submit):
    first = submit()
    second = submit(first.dataset_id, model="other")

    with database.read() as connection:
        assert jobs.search(connection) == [second, first]
        assert jobs.search(connection, limit=1, offset=1) == [first]
        assert jobs.search(connection, model="other", status="queued") == [second]
        assert jobs.search(connection, kind="score") == []
        assert len(datasets.search(connection)) == 1


def test_a_jobs_upload_expires_after_the_retention_time(database, submit):
    database.settings = database.settings.model_copy(update={"dataset_retention_days": 10})

    job = submit()

    with database.read() as connection:
        dataset = datasets.get(connection, job.dataset_id)
    days = (dataset.expires_at - dataset.created_at).total_seconds() / 86400
    assert days == pytest.approx(10, abs=0.01)
