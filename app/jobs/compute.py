"""The process that computes one job or question: `python -m app.jobs.compute FOLDER`.

It finds its request and files in the folder and leaves its progress and outcome there. It has no
database connection, so it can be killed at any moment and leaves nothing half stored.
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
from typing import Any

from app.garbage_collection import reduce_garbage_collection
from app.jobs import failures
from app.jobs.workspace import Workspace
from app.logs import describe_exception

PROGRESS_SECONDS = 0.2


def main(workspace: Workspace) -> None:
    reduce_garbage_collection()
    request = json.loads(workspace.request.read_text())
    _give_way_to_serving(request["nice"])
    # A service manager signals every process at once; stopping this one is the worker's call.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_die_with_worker, args=(workspace,), daemon=True).start()
    try:
        outcome = _compute(workspace, request)
    except MemoryError:
        outcome = {"error": failures.out_of_memory()}
    except Exception as error:
        outcome = {"error": failures.internal(error), "exception": describe_exception(error)}
    _publish(workspace.outcome, outcome)


def _compute(workspace: Workspace, request: dict[str, Any]) -> dict[str, Any]:
    # Imported only now: loading these takes seconds, which should pass at low priority.
    from app.jobs.tasks import CohortTask

    return CohortTask(workspace, request, _progress_writer(workspace.progress)).run()


def _give_way_to_serving(nice: int) -> None:
    os.nice(nice)
    with suppress(OSError):  # Linux only: short of memory, kill this and not the server
        Path("/proc/self/oom_score_adj").write_text("1000")


def _die_with_worker(workspace: Workspace) -> None:
    """The worker never writes to standard input, so the read ends when the worker does."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(workspace.folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


def _progress_writer(path: Path) -> Callable[[str, float], None]:
    last_stage, last_time = "", 0.0

    def write(stage: str, fraction: float) -> None:
        nonlocal last_stage, last_time
        if stage != last_stage or time.monotonic() - last_time > PROGRESS_SECONDS:
            last_stage, last_time = stage, time.monotonic()
            _publish(path, [stage, float(fraction)])

    return write


def _publish(path: Path, value: object) -> None:
    partial = path.with_suffix(f".{threading.get_ident()}")
    partial.write_text(json.dumps(value))
    partial.replace(path)


if __name__ == "__main__":
    main(Workspace(Path(sys.argv[1])))
