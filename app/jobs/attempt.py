"""One worker's attempt at one job, from fetching its files to recording how it ended."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from app.jobs import failures, store_results
from app.jobs.queue import JobQueue
from app.jobs.supervision import run_supervised
from app.jobs.task_definitions import Outcome, Task, TrainPanelTask, TrainTask, stored_task
from app.jobs.task_inputs import TaskInputs, copy_version
from app.jobs.workspace import Workspace, new_workspace
from app.store import Database, Unavailable, datasets, leases, panels
from app.store.jobs import JobFailure, JobRecord

T = TypeVar("T")

log = logging.getLogger(__name__)


class _Interrupted(Exception):
    """The worker is stopping, or the job was cancelled or given to another worker."""


class Attempt:
    def __init__(
        self, database: Database, queue: JobQueue, job: JobRecord, stopping: threading.Event
    ) -> None:
        self._database = database
        self._settings = database.settings
        self._queue = queue
        self._job = job
        self._stopping = stopping
        self._lease_lost = threading.Event()

    def run(self) -> None:
        self._log("job started")
        try:
            try:
                self._work()
            except _Interrupted:
                raise
            except failures.TaskFailed as failed:
                self._fail(failed.failure, exception=failed.exception)
            except Exception as error:
                log.exception("job could not be run", extra={"job_id": self._job.id})
                self._fail(failures.internal(error))
        except _Interrupted:
            self._hand_back()

    def _work(self) -> None:
        with new_workspace() as workspace, self._heartbeats(workspace):
            task = stored_task(self._job.kind, self._job.config)
            if isinstance(task, TrainTask):
                self._run_and_store(task, workspace, store_results.store_version)
            elif isinstance(task, TrainPanelTask):
                ready = self._retry_during_outage(lambda: self._fetch_panel(task, workspace))
                self._run_and_store(ready, workspace, store_results.store_panel)
            else:
                self._run_and_store(task, workspace, store_results.store_scores)

    def _run_and_store(
        self,
        task: Task[Outcome],
        workspace: Workspace,
        store: Callable[[Database, JobRecord, Workspace, Outcome], bool],
    ) -> None:
        inputs = self._retry_during_outage(lambda: self._fetch_inputs(workspace))
        outcome = run_supervised(task, inputs, self._settings, self._checkpoint)
        if self._retry_during_outage(lambda: store(self._database, self._job, workspace, outcome)):
            self._log("job succeeded")
        else:
            self._log("job result discarded: this worker no longer holds the job")

    def _fetch_inputs(self, workspace: Workspace) -> TaskInputs:
        """Copy the cohort and any model into the workspace now, so that an outage does no harm."""
        job = self._job
        paths = datasets.copy_to(self._database, job.dataset_id, workspace.folder)
        with self._database.read() as connection:
            stored = datasets.get(connection, job.dataset_id).files
            if job.version is not None:
                copy_version(connection, workspace, job.model, job.version)
        digests = {part: file.sha256 for part, file in stored.items()}
        return TaskInputs(self._database, workspace, paths, digests, cache_owner=job.dataset_id)

    def _fetch_panel(self, task: TrainPanelTask, workspace: Workspace) -> TrainPanelTask:
        """Supply what the task needs from the panel that it adds to, if there is one."""
        options = task.options
        if options.add_to is None:
            return task
        with self._database.read() as connection:
            sha256 = panels.member(connection, options.add_to, options.add_to_version).shared_sha256
            assert sha256 is not None
            workspace.shared_part.write_bytes(panels.shared_part(connection, sha256))
            columns = panels.label_and_ignored_columns(connection, sha256)
        return TrainPanelTask(options=options, earlier_columns=columns)

    def _fail(self, error: JobFailure, **details: Any) -> None:
        def record() -> bool:
            with self._database.write() as connection:
                return leases.fail(connection, self._job, error)

        if self._retry_during_outage(record):
            # Log only the code, because the message may quote the cohort.
            self._log("job failed", logging.WARNING, reason=error["code"], **details)

    def _hand_back(self) -> None:
        """Requeue the job without counting this attempt. If that fails, the sweeper recovers it."""
        handed_back = False
        with suppress(Unavailable), self._database.write() as connection:
            handed_back = self._queue.requeue(connection, self._job, self._job.attempts - 1)
        self._log(
            "job handed back" if handed_back else "job stopped: this worker no longer holds the job"
        )

    def _checkpoint(self) -> None:
        if self._stopping.is_set() or self._lease_lost.is_set():
            raise _Interrupted

    def _retry_during_outage(self, action: Callable[[], T]) -> T:
        """Retry `action` until the database is back, so that a restart loses no computation."""
        deadline = time.monotonic() + self._settings.job_timeout_seconds
        while True:
            try:
                return action()
            except Unavailable:
                if time.monotonic() > deadline:  # a lasting fault, such as a full disk
                    raise
                self._log("job is waiting for the database", logging.WARNING)
                self._stopping.wait(self._settings.job_heartbeat_seconds)
                self._checkpoint()

    @contextmanager
    def _heartbeats(self, workspace: Workspace) -> Iterator[None]:
        done = threading.Event()

        def beat() -> None:
            while not done.wait(self._settings.job_heartbeat_seconds):
                stage, progress = "Starting", 0.0
                with suppress(FileNotFoundError):
                    stage, progress = json.loads(workspace.progress.read_text())
                with suppress(Unavailable), self._database.write() as connection:
                    if not leases.heartbeat(connection, self._job, stage, progress):
                        self._lease_lost.set()

        thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _log(self, event: str, level: int = logging.INFO, **details: Any) -> None:
        job = self._job
        fields = {"job_id": job.id, "kind": job.kind, "model": job.model, "attempt": job.attempts}
        log.log(level, event, extra=fields | details)
