"""A worker's lease on a job.

A job's `delivery` number increases each time it is queued, and a worker may change the job only
while that number is the one it received. So a worker that was presumed dead and then recovers
cannot change anything, however far its computation got.
"""

from typing import Any

import sqlalchemy as sa

from app.store.column_types import now
from app.store.jobs import JobFailure, JobRecord
from app.store.tables import jobs


def claim(connection: sa.Connection, job_id: str, delivery: int) -> JobRecord | None:
    """Mark the job as running and return it, or None if it was cancelled or requeued meanwhile."""
    update = jobs.update().filter_by(id=job_id, delivery=delivery, status="queued")
    started = update.values(status="running", started_at=now(), attempts=jobs.c.attempts + 1)
    row = connection.execute(started.returning(jobs)).mappings().first()
    return None if row is None else JobRecord(**row)


def heartbeat(connection: sa.Connection, job: JobRecord, stage: str, progress: float) -> bool:
    """Record progress. Return False if this worker no longer holds the job."""
    return _update_if_held(
        connection, job, heartbeats=jobs.c.heartbeats + 1, stage=stage, progress=progress
    )


def succeed(connection: sa.Connection, job: JobRecord) -> bool:
    """Mark the job as succeeded. If this returns True, store the results in this transaction."""
    return _update_if_held(
        connection, job, status="succeeded", finished_at=now(), stage=None, progress=1.0
    )


def fail(connection: sa.Connection, job: JobRecord, error: JobFailure) -> bool:
    return _update_if_held(connection, job, status="failed", finished_at=now(), error=error)


def requeue(connection: sa.Connection, job: JobRecord, *, attempts: int) -> bool:
    """Reset the job. If this returns True, enqueue `job.delivery + 1` in the same transaction."""
    reset = {"status": "queued", "stage": None, "progress": 0.0, "started_at": None}
    return _update_if_held(connection, job, delivery=job.delivery + 1, attempts=attempts, **reset)


def attach(connection: sa.Connection, job: JobRecord, **results: Any) -> None:
    """Record the job's results. Call this after `succeed`."""
    connection.execute(jobs.update().filter_by(id=job.id).values(**results))


def _update_if_held(connection: sa.Connection, job: JobRecord, **values: Any) -> bool:
    update = jobs.update().filter_by(id=job.id, delivery=job.delivery, status=job.status)
    return connection.execute(update.values(**values)).rowcount == 1
