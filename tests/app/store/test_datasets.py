import random
from datetime import timedelta

import pytest
import sqlalchemy as sa

from app.jobs.queue import JobQueue, Upload, workflow_id
from app.jobs.retention import enforce_retention
from app.store import (
    Conflict,
    NotFound,
    audit_search,
    datasets,
    files,
    jobs,
    leases,
    registry,
    tables,
)
from app.store.column_types import now


def stored_chunks(database):
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(tables.file_chunks))


def backdate(database, column, days):
    with database.write() as connection:
        connection.execute(column.table.update().values({column: now() - timedelta(days=days)}))


def cancel(database, job):
    with database.write() as connection:
        jobs.cancel(connection, job.id, actor="admin")


@pytest.fixture
def scored(database, submit, upload):
    """A bulk job that has succeeded."""
    with database.write() as connection:
        registry.add_version(connection, "m", b"", registry.Description({}, {}, {}, {}), actor="a")
    job = submit(kind="score", version=1)
    with files.staged(database, upload.paths) as stored, database.write() as connection:
        leases.succeed(connection, leases.claim(connection, job.id, 1))
        leases.attach(connection, job, result_file_id=stored["cohort"].id)
    return job


def result_of(database, job):
    with database.read() as connection:
        return jobs.result(connection, jobs.get(connection, job.id))


def test_files_of_any_size_come_back_intact_and_leave_nothing(
    database, submit, tmp_path, monkeypatch
):
    monkeypatch.setattr(files, "CHUNK_BYTES", 100)
    sizes = {"cohort": 4321, "patients": 0, "embeddings": 200}
    contents = {part: random.Random(size).randbytes(size) for part, size in sizes.items()}
    for part, content in contents.items():
        (tmp_path / part).write_bytes(content)
    job = submit(Upload({part: tmp_path / part for part in sizes}))
    (tmp_path / "copy").mkdir()

    copies = datasets.copy_to(database, job.dataset_id, tmp_path / "copy")

    assert {part: path.read_bytes() for part, path in copies.items()} == contents
    assert stored_chunks(database) == 44 + 2
    cancel(database, job)
    datasets.delete(database, job.dataset_id, actor="admin")
    assert stored_chunks(database) == 0


def test_a_cohort_stays_while_a_job_needs_it(database, submit):
    job = submit()
    with pytest.raises(Conflict, match=job.id):
        datasets.delete(database, job.dataset_id, actor="admin")
    assert stored_chunks(database) == 1


def test_deleting_a_cohort_deletes_its_scores(database, scored):
    result = result_of(database, scored)

    datasets.delete(database, scored.dataset_id, actor="admin")

    assert stored_chunks(database) == 0
    with pytest.raises(NotFound, match="deleted with the cohort"):
        result_of(database, scored)
    with pytest.raises(NotFound, match="while it was being read"):
        list(files.chunks(database, result))


def test_retention_deletes_old_cohorts_that_no_job_needs(database, submit):
    database.settings = database.settings.model_copy(update={"dataset_retention_days": 30})
    old, needed = submit(), submit()
    backdate(database, tables.datasets.c.created_at, 31)
    recent = submit()
    cancel(database, old), cancel(database, recent)

    enforce_retention(database, JobQueue(database))

    with database.read() as connection:
        kept = {dataset.id for dataset in datasets.search(connection)}
        [deletion] = audit_search.search(connection, action="delete")
    assert kept == {needed.dataset_id, recent.dataset_id}
    assert (deletion.actor, deletion.detail) == ("system:retention", {"dataset_id": old.dataset_id})


def test_scores_expire_and_their_cohort_stays(database, scored):
    enforce_retention(database, JobQueue(database))
    assert result_of(database, scored).size > 0

    backdate(database, tables.jobs.c.finished_at, 8)
    enforce_retention(database, JobQueue(database))

    with pytest.raises(NotFound, match="expired"):
        result_of(database, scored)
    assert stored_chunks(database) == 1


def test_an_upload_left_by_a_dead_process_is_removed_in_time(database, submit, upload):
    submit()
    with files.staged(database, upload.paths):
        enforce_retention(database, JobQueue(database))
        assert stored_chunks(database) == 2

        backdate(database, tables.files.c.created_at, 1)
        enforce_retention(database, JobQueue(database))
        assert stored_chunks(database) == 1


def test_old_deliveries_are_forgotten_but_not_those_still_waiting(database, submit):
    waiting = submit()
    cancel(database, submit())
    queue = JobQueue(database)

    queue.forget_workflows(now() + timedelta(minutes=1))

    assert queue.waiting_workflows() == {workflow_id(waiting.id, 1)}
