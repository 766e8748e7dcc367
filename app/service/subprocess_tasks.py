"""Run a task on a whole cohort in a separate process, while the caller waits for the result."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Generic

from app.jobs.failures import TaskFailed
from app.jobs.supervision import run_supervised
from app.jobs.task_definitions import Outcome, Task
from app.jobs.task_inputs import TaskInputs, copy_version
from app.jobs.workspace import Workspace
from app.service.errors import INTERNAL_ERROR, InternalFailure, RequestTooLarge
from app.service.loaded_versions import LoadedVersion
from app.service.operation_arguments import UploadedFiles
from app.service.shared_resources import Services
from app.service.stored_cohorts import scratch_folder, task_inputs
from score_ehr.errors import CohortError, LimitError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FinishedTask(Generic[Outcome]):
    outcome: Outcome
    workspace: Workspace
    digests: dict[str, str]  # the SHA-256 of each input file, for the audit trail


class _Cancelled(Exception):
    pass


@asynccontextmanager
async def run_task(
    services: Services,
    task: Task[Outcome],
    uploaded: UploadedFiles | None,
    dataset_id: str | None = None,
    served: LoadedVersion | None = None,
) -> AsyncIterator[FinishedTask[Outcome]]:
    """Run a task under a job's time and memory limits. Cancelling the call kills the process.

    `uploaded` is None for a task that needs no cohort. The workspace lasts until the block ends.
    """
    async with scratch_folder() as folder:
        workspace = Workspace(folder)
        inputs = TaskInputs(services.database, workspace, {}, {})
        if uploaded is not None:
            inputs = await task_inputs(services, uploaded, dataset_id, workspace)
        if served is not None:
            await services.read(copy_version, workspace, served.name, served.version)
        try:
            async with services.cohort_task_slots:
                outcome = await _run_cancellably(services, task, inputs)
        except TaskFailed as failed:
            raise _error_for_caller(failed) from None
        yield FinishedTask(outcome, workspace, dict(inputs.digests))


async def _run_cancellably(services: Services, task: Task[Outcome], inputs: TaskInputs) -> Outcome:
    cancelled = threading.Event()

    def checkpoint() -> None:
        if cancelled.is_set():
            raise _Cancelled

    work = asyncio.ensure_future(
        asyncio.to_thread(run_supervised, task, inputs, services.settings, checkpoint)
    )
    try:
        return await asyncio.shield(work)
    finally:
        cancelled.set()
        # The process must end before its folder is deleted.
        await asyncio.gather(work, return_exceptions=True)


def _error_for_caller(failed: TaskFailed) -> Exception:
    failure, code = failed.failure, failed.failure["code"]
    if code in ("invalid_input", "limit_exceeded"):
        error_type = LimitError if code == "limit_exceeded" else CohortError
        return error_type(failure["message"], failure["field"], failure["row"], failure["column"])
    log.warning("cohort query failed", extra={"reason": code, "exception": failed.exception})
    if code == "crashed":
        return InternalFailure(INTERNAL_ERROR)
    return RequestTooLarge(failure["message"], field="cohort")
