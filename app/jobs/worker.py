"""Run queued jobs from background threads of this process."""

import logging
import math
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dbos import DBOS, DBOSConfig, DBOSPortableJSONSerializer
from dbos import error as dbos_errors

from app.jobs.attempt import Attempt
from app.jobs.queue import APPLICATION, QUEUE, WORKFLOW, WORKFLOW_VERSION, JobQueue
from app.jobs.recovery import Sweeper
from app.jobs.retention import enforce_retention
from app.logs import request_id
from app.store import Database, SchemaMismatch, Unavailable, leases
from app.store.database import outages_as_unavailable

log = logging.getLogger(__name__)


@contextmanager
def run_jobs_in_background(database: Database) -> Iterator[None]:
    """Run jobs during the block. Jobs still running at its end are stopped and requeued."""
    worker = _Worker(database)
    try:
        worker.start()
        yield
    finally:
        worker.stop()


class _Worker:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._settings = database.settings
        self._queue = JobQueue(database)
        self._stopping = threading.Event()
        self._running: set[tuple[str, int]] = set()
        self._periodic_threads: list[threading.Thread] = []

    def start(self) -> None:
        settings = self._settings
        self._launch_dbos()
        DBOS.register_queue(
            QUEUE,
            worker_concurrency=settings.job_concurrency,
            polling_interval_sec=settings.job_heartbeat_seconds / 2,
            on_conflict="always_update",
        )
        self._repeat(Sweeper(self._database, self._queue).sweep, settings.job_sweep_seconds)
        self._repeat(
            lambda: enforce_retention(self._database, self._queue), settings.retention_sweep_seconds
        )
        log.info("worker started")

    def stop(self) -> None:
        self._stopping.set()
        timeout = math.ceil(self._settings.database_timeout_seconds)
        DBOS.destroy(
            destroy_registry=True, workflow_completion_timeout_sec=timeout if self._running else 0
        )
        for thread in self._periodic_threads:
            thread.join(timeout)
        log.info("worker stopped")

    def _launch_dbos(self) -> None:
        DBOS(
            config={
                "name": APPLICATION,
                "application_version": WORKFLOW_VERSION,
                # A new id each time, so that DBOS recovers nothing at launch. Only the sweeper
                # recovers jobs.
                "executor_id": str(uuid.uuid4()),
                "system_database_url": self._database.url.render_as_string(hide_password=False),
                **self._connection_config(),
                "serializer": DBOSPortableJSONSerializer(),
                "run_migrations": False,
                "enable_otlp": False,
                "log_level": "WARNING",
            }
        )

        @DBOS.step(name="attempt")
        def attempt(job_id: str, delivery: int) -> None:
            self._attempt(job_id, delivery)

        @DBOS.workflow(name=WORKFLOW)
        def run_job(job_id: str, delivery: int) -> None:
            attempt(job_id, delivery)

        try:
            with outages_as_unavailable():
                DBOS.launch()
        except dbos_errors.DBOSInitializationError as error:
            raise SchemaMismatch("The job queue is not ready: run score-ehr migrate.") from error

    def _connection_config(self) -> DBOSConfig:
        size = 4 + self._settings.job_concurrency
        if self._database.is_sqlite:
            return {"sys_db_pool_size": size}
        # Our engine disconnects from a server that has become read-only. DBOS's own would not.
        return {"system_database_engine": self._database.new_engine(size, pool_pre_ping=True)}

    def _attempt(self, job_id: str, delivery: int) -> None:
        self._running.add((job_id, delivery))
        try:
            with self._database.write() as connection:
                job = leases.claim(connection, job_id, delivery)
            if job is not None:
                request_id.set(job.request_id)
                Attempt(self._database, self._queue, job, self._stopping).run()
        except Exception:
            # Caught here because DBOS would store the message. The sweeper requeues the job.
            log.exception("job attempt failed", extra={"job_id": job_id})
        finally:
            request_id.set(None)
            self._running.discard((job_id, delivery))

    def _repeat(self, action: Callable[[], None], seconds: float) -> None:
        def loop() -> None:
            while not self._stopping.is_set():
                try:
                    action()
                except Unavailable:
                    log.warning("the database is unavailable")
                except Exception:
                    log.exception("periodic task failed")
                self._stopping.wait(seconds)

        thread = threading.Thread(target=loop, daemon=True)
        thread.start()
        self._periodic_threads.append(thread)
