"""Find jobs whose worker has died, and requeue them. DBOS does not do this by itself."""

import logging
import time

from app.jobs import failures
from app.jobs.queue import JobQueue, workflow_id
from app.store import Database, Unavailable, jobs, leases
from app.store.jobs import JobRecord

log = logging.getLogger(__name__)


class Sweeper:
    """Recovers a job after seeing no change in its state for a whole lease period.

    Observing the state, instead of comparing timestamps, does not need synchronised clocks. It also
    does not mistake a database outage for the death of every worker.
    """

    def __init__(self, database: Database, queue: JobQueue) -> None:
        self._database = database
        self._settings = database.settings
        self._queue = queue
        self._unchanged_since: dict[tuple[object, ...], float] = {}

    def sweep(self) -> None:
        try:
            taken = self._taken_jobs()
        except Unavailable:
            self._unchanged_since = {}
            raise
        now = time.monotonic()
        states = {(job.id, job.delivery, job.status, job.heartbeats): job for job in taken}
        self._unchanged_since = {state: self._unchanged_since.get(state, now) for state in states}
        for state, job in states.items():
            if now - self._unchanged_since[state] >= self._settings.job_lease_seconds:
                self._recover(job)

    def _taken_jobs(self) -> list[JobRecord]:
        """Return the jobs that are running, or that a worker has dequeued but not yet claimed."""
        with self._database.read() as connection:
            # Heartbeats cannot be written to a read-only database either.
            self._database.require_writable(connection)
            unfinished = jobs.unfinished(connection)
        waiting = self._queue.waiting_workflows() if unfinished else set()
        return [job for job in unfinished if workflow_id(job.id, job.delivery) not in waiting]

    def _recover(self, job: JobRecord) -> None:
        with self._database.write() as connection:
            if job.status == "running" and job.attempts >= self._settings.job_max_attempts:
                event = "job failed: its worker died in every attempt"
                acted = leases.fail(connection, job, failures.workers_lost(job.attempts))
            else:
                event = "job requeued: its worker stopped responding"
                acted = self._queue.requeue(connection, job, job.attempts)
        if acted:
            log.warning(event, extra={"job_id": job.id, "attempt": job.attempts})
