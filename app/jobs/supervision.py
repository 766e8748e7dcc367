"""Start a task's process, enforce its time and memory limits, and make sure that it ends."""

import json
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from subprocess import DEVNULL, PIPE, Popen

import psutil

from app.jobs import failures
from app.jobs.task_definitions import Outcome, Task, TaskRequest
from app.jobs.task_inputs import TaskInputs
from app.jobs.workspace import TaskEnding, Workspace
from app.settings import Settings
from app.store.jobs import JobFailure
from score_ehr.io.cohort_files import ReadLimits

POLL_SECONDS = 0.05


def run_supervised(
    task: Task[Outcome],
    inputs: TaskInputs,
    settings: Settings,
    checkpoint: Callable[[], None],
) -> Outcome:
    """Run a task in a new process and return its outcome, or raise `TaskFailed`.

    `checkpoint` is called regularly, and can raise an exception to stop the task.
    """
    workspace = inputs.workspace
    for folder in (workspace.wanted, workspace.cached, workspace.to_cache):
        folder.mkdir()
    request = TaskRequest(
        task=task,
        files=dict(inputs.paths),
        digests=dict(inputs.digests),
        uses_cache=inputs.cache_owner is not None,
        limits=ReadLimits(**settings.read_limits),
        threads=settings.job_threads,
        dask_scheduler=settings.dask_scheduler,
    )
    workspace.request.write_text(request.to_json(), encoding="utf-8")
    with _start_process(workspace, settings) as process:
        try:
            exceeded = _wait_within_limits(process, inputs, settings, checkpoint)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    if exceeded:
        raise failures.TaskFailed(exceeded)
    if not workspace.outcome.exists():
        status = process.returncode
        was_killed = status == -signal.SIGKILL
        raise failures.TaskFailed(failures.killed() if was_killed else failures.crashed(status))
    ending: TaskEnding = json.loads(workspace.outcome.read_text())
    if "failure" in ending:
        raise failures.TaskFailed(ending["failure"], ending.get("exception"))
    inputs.keep_new_entries()
    return ending["outcome"]


def _start_process(workspace: Workspace, settings: Settings) -> Popen[bytes]:
    arguments = [str(settings.job_nice), str(workspace.folder)]
    return Popen(
        # With -P, a file named `app.py` in the working folder cannot replace this package.
        [sys.executable, "-P", "-m", "app.jobs.task_process", *arguments],
        # Nothing is written to this pipe. It closes if this process dies, and the task then exits.
        stdin=PIPE,
        # Native libraries print the input that they fail on, which here is patient data.
        stdout=DEVNULL,
        stderr=DEVNULL,
        env=_environment(workspace, settings),
        # Not a new session, because Linux would schedule it as a separate group and ignore `nice`.
        process_group=0,
    )


def _wait_within_limits(
    process: Popen[bytes],
    inputs: TaskInputs,
    settings: Settings,
    checkpoint: Callable[[], None],
) -> JobFailure | None:
    """Supply the files that the task asks for until it ends. If it exceeds a limit, return why."""
    workspace = inputs.workspace
    deadline = time.monotonic() + settings.job_timeout_seconds
    usage = psutil.Process(process.pid)
    while process.poll() is None and not workspace.outcome.exists():
        checkpoint()
        for wanted in workspace.wanted.iterdir():
            inputs.supply(wanted.name)
            wanted.unlink()
        if time.monotonic() > deadline:
            return failures.over_time_limit(settings.job_timeout_seconds)
        with suppress(psutil.NoSuchProcess):
            if settings.job_memory_bytes and usage.memory_info().rss > settings.job_memory_bytes:
                return failures.over_memory_limit(settings.job_memory_bytes)
        time.sleep(POLL_SECONDS)
    return None


def _environment(workspace: Workspace, settings: Settings) -> dict[str, str]:
    """Return the task's environment: no credentials, and temporary files inside its workspace."""
    inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith(("SCORE_", "PG"))}
    inherited["TMPDIR"] = str(workspace.folder)
    if settings.job_threads:
        inherited["POLARS_MAX_THREADS"] = str(settings.job_threads)
    return inherited
