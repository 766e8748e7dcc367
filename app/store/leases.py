"""A worker's hold on a job.

Each time a job is put on the queue its `delivery` number rises, and a worker may change the job
only while that number is the one it was given. A worker that was taken for dead and comes back
therefore changes nothing, however far its computation got.
"""

from typing import Any

import sqlalchemy as sa

from app.store.column_types import now
from app.store.jobs import JobFailure, JobRecord
from app.store.tables import jobs


def claim(connection: sa.Connection, job_id: str, delivery: int) -> JobRecord | None:
    """None if the job was cancelled or delivered again in the meantime."""
    update = jobs.update().filter_by(id=job_id, delivery=delivery, status="queued")
    started = update.values(status="running", started_at=now(), attempts=jobs.c.attempts + 1)
    row = connection.execute(started.returning(jobs)).mappings().first()
    return None if row is None else JobRecord(**row)


def heartbeat(connection: sa.Connection, job: JobRecord, stage: str, progress: float) -> bool:
    """False once the job is no longer this worker's."""
    return _change(
        connection, job, heartbeats=jobs.c.heartbeats + 1, stage=stage, progress=progress
    )


def succeed(connection: sa.Connection, job: JobRecord) -> bool:
    """Store the job's product in the same transaction, and only if this returns True."""
    return _change(connection, job, status="succeeded", finished_at=now(), stage=None, progress=1.0)


def fail(connection: sa.Connection, job: JobRecord, error: JobFailure) -> bool:
    return _change(connection, job, status="failed", finished_at=now(), error=error)


def requeue(connection: sa.Connection, job: JobRecord, *, attempts: int) -> bool:
    """If True, the caller enqueues delivery `job.delivery + 1` in the same transaction."""
    fresh = {"status": "queued", "stage": None, "progress": 0.0, "started_at": None}
    return _change(connection, job, delivery=job.delivery + 1, attempts=attempts, **fresh)


def attach(connection: sa.Connection, job: JobRecord, **product: Any) -> None:
    """Note what a job made, after `succeed`."""
    connection.execute(jobs.update().filter_by(id=job.id).values(**product))


def _change(connection: sa.Connection, job: JobRecord, **values: Any) -> bool:
    update = jobs.update().filter_by(id=job.id, delivery=job.delivery, status=job.status)
    return connection.execute(update.values(**values)).rowcount == 1
