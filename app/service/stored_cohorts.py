"""Store and delete cohorts, and find the files that a task will read."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from anyio import to_thread

from app.jobs.task_inputs import TaskInputs
from app.jobs.workspace import Workspace, new_workspace
from app.service.errors import InvalidRequest
from app.service.operation_arguments import Caller, DatasetOptions, UploadedFiles
from app.service.shared_resources import Services
from app.store import datasets, files
from score_ehr.persistence.cohort_cache import UNCOUNTED_ROLES


async def store(
    services: Services, caller: Caller, uploaded: UploadedFiles, options: DatasetOptions
) -> datasets.DatasetRecord:
    if "cohort" not in uploaded.paths:
        raise InvalidRequest("The `cohort` file is missing.", field="cohort")
    retentions = options.retention_days, services.settings.dataset_retention_days
    database = services.database

    def add() -> datasets.DatasetRecord:
        with files.staged(database, uploaded.paths) as parts, database.write() as connection:
            return datasets.add(
                connection,
                parts,
                actor=caller.name,
                name=options.name or uploaded.name,
                retention_days=min(filter(None, retentions), default=None),
            )

    return await to_thread.run_sync(add)


async def delete(services: Services, caller: Caller, dataset_id: str) -> None:
    await to_thread.run_sync(
        lambda: datasets.delete(services.database, dataset_id, actor=caller.name)
    )


def check_source(uploaded: UploadedFiles, dataset_id: str | None) -> None:
    """Require exactly one source for the cohort: an uploaded file or a stored cohort."""
    if "cohort" not in uploaded.paths and dataset_id is None:
        detail = "Send a `cohort` file, or name a stored cohort in config.dataset_id."
        raise InvalidRequest(detail, field="cohort")
    if "cohort" in uploaded.paths and dataset_id is not None:
        detail = "Send either a `cohort` file or config.dataset_id, not both."
        raise InvalidRequest(detail, field="config.dataset_id")


async def task_inputs(
    services: Services, uploaded: UploadedFiles, dataset_id: str | None, workspace: Workspace
) -> TaskInputs:
    """Return the files of any stored cohort with the uploaded ones.

    An uploaded file replaces the stored file of the same part.
    """
    check_source(uploaded, dataset_id)
    stored, cache_owner = {}, None
    if dataset_id is not None:
        parts = (await services.read(datasets.get, dataset_id)).files
        stored = {part: file for part, file in parts.items() if part not in uploaded.paths}
        # A file that was sent for one request must leave none of its data in the database.
        cache_owner = dataset_id if uploaded.paths.keys() <= UNCOUNTED_ROLES else None
    paths = {part: workspace.folder / part for part in stored} | uploaded.paths
    digests = {part: file.sha256 for part, file in stored.items()}
    for part, path in uploaded.paths.items():
        digests[part] = await to_thread.run_sync(files.sha256_of, path)
    return TaskInputs(services.database, workspace, paths, digests, stored, cache_owner)


@asynccontextmanager
async def scratch_folder() -> AsyncIterator[Path]:
    cleanup = ExitStack()
    try:
        yield cleanup.enter_context(new_workspace()).folder
    finally:
        await asyncio.to_thread(cleanup.close)  # deleting gigabytes takes a while
