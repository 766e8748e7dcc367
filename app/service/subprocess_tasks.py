"""Work on a whole cohort, done in a process of its own while the caller waits."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from anyio import to_thread
from pydantic import BaseModel

from app.jobs.supervision import supervise, write_request
from app.jobs.workspace import Workspace
from app.service.catalog import Served
from app.service.cohorts import cohort_paths, scratch_folder
from app.service.errors import Failed, TooLarge
from app.service.parameters import Uploaded
from app.service.process_state import Services
from app.store import registry
from score_ehr.errors import CohortError, LimitError
from score_ehr.io.cohort_files import CohortFiles

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Computed:
    outcome: dict[str, Any]
    workspace: Workspace
    source: dict[str, Any]  # which files it was, for the audit


class _Abandoned(Exception):
    pass


@asynccontextmanager
async def computed(
    services: Services,
    kind: str,
    options: BaseModel,
    uploaded: Uploaded | None,
    served: Served | None = None,
) -> AsyncIterator[Computed]:
    """Run a task of `app.jobs.tasks` under a job's limits. Cancelling this kills the process."""
    config = options.model_dump(mode="json")
    dataset_id = config.pop("dataset_id", None)
    async with scratch_folder() as folder:
        workspace = Workspace(folder)
        paths = (
            {} if uploaded is None else await cohort_paths(services, uploaded, dataset_id, folder)
        )
        version = served and (served.name, served.version)
        if served is not None:
            content = await services.read(registry.content, served.name, served.version)
            await to_thread.run_sync(workspace.model.write_bytes, content)
        write_request(workspace, services.settings, kind, config, paths, version=version)
        async with services.whole_cohorts:
            outcome = await _supervise(services, workspace)
        if "error" in outcome:
            raise _refusal(outcome)
        digests = await to_thread.run_sync(CohortFiles(**paths).digests) if paths else {}
        yield Computed(outcome, workspace, {"dataset_id": dataset_id, "sha256": digests})


async def _supervise(services: Services, workspace: Workspace) -> dict[str, Any]:
    abandoned = threading.Event()

    def checkpoint() -> None:
        if abandoned.is_set():
            raise _Abandoned

    work = asyncio.ensure_future(
        asyncio.to_thread(supervise, workspace, services.settings, checkpoint)
    )
    try:
        return await asyncio.shield(work)
    finally:
        abandoned.set()
        await asyncio.gather(work, return_exceptions=True)  # it must end before its folder does


def _refusal(outcome: dict[str, Any]) -> Exception:
    error = outcome["error"]
    if error["code"] in ("invalid_input", "limit_exceeded"):
        kind = LimitError if error["code"] == "limit_exceeded" else CohortError
        return kind(error["message"], error["field"], error["row"], error["column"])
    log.warning(
        "a question failed", extra={"reason": error["code"], "exception": outcome.get("exception")}
    )
    if error["code"] == "crashed":
        return Failed("The service failed. Its log has the cause, under this request id.")
    return TooLarge(error["message"], field="cohort")
