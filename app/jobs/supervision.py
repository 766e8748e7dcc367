"""Start a job's process, hold it to its limits, and be sure that it has ended."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from app.jobs import failures
from app.jobs.workspace import Workspace
from app.settings import Settings

WATCH_SECONDS = 0.05


def write_request(
    workspace: Workspace,
    settings: Settings,
    kind: str,
    config: dict[str, Any],
    paths: Mapping[str, Path],
    **more: Any,
) -> None:
    request = {
        "kind": kind,
        "config": config,
        "files": {part: str(path) for part, path in paths.items()},
        "limits": settings.read_limits,
        "threads": settings.job_threads,
        "nice": settings.job_nice,
        "dask_scheduler": settings.dask_scheduler,
    }
    workspace.request.write_text(json.dumps(request | more))


def supervise(
    workspace: Workspace, settings: Settings, checkpoint: Callable[[], None]
) -> dict[str, Any]:
    """The outcome of the request in the workspace. `checkpoint` raises to stop the computation."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "app.jobs.compute", str(workspace.folder)],
        stdin=subprocess.PIPE,
        # Native libraries print what they choke on, which here is patient data.
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=_environment(workspace, settings),
        # Not a new session: Linux would schedule that as a group of its own and ignore `nice`.
        process_group=0,
    ) as process:
        try:
            exceeded = _watch(process, workspace, settings, checkpoint)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    if exceeded:
        return {"error": exceeded}
    if workspace.outcome.exists():
        return json.loads(workspace.outcome.read_text())
    status = process.returncode
    return {"error": failures.killed() if status == -signal.SIGKILL else failures.crashed(status)}


def _watch(
    process: subprocess.Popen[bytes],
    workspace: Workspace,
    settings: Settings,
    checkpoint: Callable[[], None],
) -> failures.Failure | None:
    deadline = time.monotonic() + settings.job_timeout_seconds
    usage = psutil.Process(process.pid)
    while process.poll() is None and not workspace.outcome.exists():
        checkpoint()
        if time.monotonic() > deadline:
            return failures.over_time_limit(settings.job_timeout_seconds)
        with suppress(psutil.NoSuchProcess):
            if settings.job_memory_bytes and usage.memory_info().rss > settings.job_memory_bytes:
                return failures.over_memory_limit(settings.job_memory_bytes)
        time.sleep(WATCH_SECONDS)
    return None


def _environment(workspace: Workspace, settings: Settings) -> dict[str, str]:
    """The process that parses uploads is given no credentials, and spills only into its folder."""
    inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith(("SCORE_", "PG"))}
    inherited["TMPDIR"] = str(workspace.folder)
    if settings.job_threads:
        inherited["POLARS_MAX_THREADS"] = str(settings.job_threads)
    return inherited
