"""The process that runs one task: `python -m app.jobs.task_process NICE FOLDER`.

It reads its request and files from the folder, and writes its progress and outcome there. It has no
database connection, so it can be killed at any moment without leaving partial results. NICE is
the amount by which it lowers its scheduling priority.
"""

import json
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from app.jobs import failures
from app.jobs.workspace import TaskEnding, Workspace
from app.logs import describe_exception
from app.python_gc_tuning import reduce_garbage_collection

PROGRESS_SECONDS = 0.2


def main(nice: int, workspace: Workspace) -> None:
    reduce_garbage_collection()
    _lower_priority(nice)
    # A service manager signals every process at once, but only the worker should stop this one.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_die_with_worker, args=(workspace,), daemon=True).start()
    ending: TaskEnding
    try:
        ending = {"outcome": _run_task(workspace)}
    except failures.TaskFailed as failed:
        ending = {"failure": failed.failure}
    except MemoryError:
        ending = {"failure": failures.out_of_memory()}
    except Exception as error:
        ending = {"failure": failures.internal(error), "exception": describe_exception(error)}
    _write_atomically(workspace.outcome, ending)


def _run_task(workspace: Workspace) -> object:
    # These imports take seconds, so they wait until the priority has been lowered.
    from app.jobs import task_runners
    from app.jobs.task_context import TaskContext
    from app.jobs.task_definitions import TaskRequest

    request = TaskRequest.model_validate_json(workspace.request.read_bytes())
    return task_runners.run(TaskContext(workspace, request, _progress_writer(workspace.progress)))


def _lower_priority(nice: int) -> None:
    os.nice(nice)
    with suppress(OSError):  # on Linux, the OOM killer then picks this process, not the server
        Path("/proc/self/oom_score_adj").write_text("1000")


def _die_with_worker(workspace: Workspace) -> None:
    """Clean up and exit when the worker dies, which closes this process's standard input."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(workspace.folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


def _progress_writer(path: Path) -> Callable[[str, float], None]:
    last_stage, last_time = "", 0.0

    def write(stage: str, fraction: float) -> None:
        nonlocal last_stage, last_time
        if stage != last_stage or time.monotonic() - last_time > PROGRESS_SECONDS:
            last_stage, last_time = stage, time.monotonic()
            _write_atomically(path, [stage, float(fraction)])

    return write


def _write_atomically(path: Path, value: object) -> None:
    # The supervisor may read the file at any moment, and several threads may report progress.
    partial = path.with_suffix(f".{threading.get_ident()}")
    partial.write_text(json.dumps(value))
    partial.replace(path)


if __name__ == "__main__":
    main(int(sys.argv[1]), Workspace(Path(sys.argv[2])))
