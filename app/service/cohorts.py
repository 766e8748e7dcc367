"""Store and delete cohorts, and the questions that are answered from one at once."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from anyio import to_thread

from app.jobs.workspace import new_workspace
from app.service.catalog import Served
from app.service.requests import Caller, CohortOptions, DatasetOptions, SuggestOptions, Uploaded
from app.service.resources import Services
from app.store import audit, datasets, files
from app.web.problems import Problem
from score_ehr.cohort import CohortFiles
from score_ehr.model import Inspection, TrainingConfig, evaluate_file, inspect_files, suggest_charts


async def store(
    services: Services, caller: Caller, uploaded: Uploaded, options: DatasetOptions
) -> datasets.Dataset:
    if "cohort" not in uploaded.paths:
        raise Problem(422, "The file cohort is missing.", field="cohort")
    retentions = options.retention_days, services.settings.dataset_retention_days
    database = services.database

    def add() -> datasets.Dataset:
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


async def inspect(
    services: Services, caller: Caller, uploaded: Uploaded, config: TrainingConfig
) -> Inspection:
    async with cohort_files(services, uploaded, config.dataset_id) as cohort:
        found = await services.run_on_files(inspect_files, cohort, config, limits=services.limits)
        detail = await _provenance(services, cohort, config.dataset_id)
    await services.write(audit.record, audit.Entry(caller.name, "inspect", detail=detail))
    return found


async def evaluate(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: CohortOptions
) -> dict[str, Any]:
    async with cohort_files(services, uploaded, options.dataset_id) as cohort:
        performance = await services.run_on_files(
            evaluate_file,
            served.model,
            cohort,
            options=options.for_reading(),
            limits=services.limits,
        )
        detail = await _provenance(services, cohort, options.dataset_id)
    entry = audit.Entry(caller.name, "evaluate", served.name, served.version, detail=detail)
    await services.write(audit.record, entry)
    return performance


async def suggest(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: SuggestOptions
) -> dict[str, Any]:
    async with cohort_files(services, uploaded, options.dataset_id) as cohort:
        suggestions = await services.run_on_files(
            suggest_charts,
            served.model,
            cohort,
            count=options.count,
            seed=options.seed,
            options=options.for_reading(),
            limits=services.limits,
        )
        detail = await _provenance(services, cohort, options.dataset_id)
    who = caller.name
    version = served.name, served.version
    await services.write(audit.record, audit.Entry(who, "suggest", *version, detail=detail))
    # The answer shows these patients' probabilities, so each of them counts as scored.
    await services.audit_patients(
        [audit.Entry(who, "score", *version, each["patient_id"]) for each in suggestions["charts"]]
    )
    return suggestions


def check_source(uploaded: Uploaded, dataset_id: str | None) -> None:
    if "cohort" not in uploaded.paths and dataset_id is None:
        detail = "Send the file cohort, or name a stored cohort in config.dataset_id."
        raise Problem(422, detail, field="cohort")
    if "cohort" in uploaded.paths and dataset_id is not None:
        detail = "Send either the file cohort or config.dataset_id, not both."
        raise Problem(422, detail, field="config.dataset_id")


@asynccontextmanager
async def cohort_files(
    services: Services, uploaded: Uploaded, dataset_id: str | None
) -> AsyncIterator[CohortFiles]:
    """The uploaded files, on top of those of the stored cohort if one is named."""
    check_source(uploaded, dataset_id)
    if dataset_id is None:
        yield CohortFiles(**uploaded.paths)
        return
    async with scratch_folder() as folder:
        stored = await to_thread.run_sync(datasets.copy_to, services.database, dataset_id, folder)
        yield CohortFiles(**stored | uploaded.paths)


async def _provenance(
    services: Services, cohort: CohortFiles, dataset_id: str | None
) -> dict[str, Any]:
    return {"dataset_id": dataset_id, "sha256": await services.run_on_files(cohort.digests)}


@asynccontextmanager
async def scratch_folder() -> AsyncIterator[Path]:
    cleanup = ExitStack()
    try:
        yield cleanup.enter_context(new_workspace()).folder
    finally:
        await asyncio.to_thread(cleanup.close)  # deleting gigabytes takes a while
