"""Start and cancel jobs, and hand out their results."""

from collections.abc import Iterator
from typing import Any

from anyio import to_thread

from app.jobs.queue import Upload
from app.service.cohorts import check_source
from app.service.errors import (
    Invalid,
)
from app.service.requests import BulkOptions, Caller, Uploaded
from app.service.resources import Services
from app.store import audit, files, jobs
from score_ehr.model import TrainingConfig


async def train(
    services: Services,
    caller: Caller,
    uploaded: Uploaded,
    config: TrainingConfig,
    idempotency_key: str | None = None,
) -> jobs.Job:
    limit = services.settings.max_rank
    if config.rank is not None and config.rank > limit:
        detail = f"config.rank: {config.rank} is more than {limit} (SCORE_MAX_RANK)."
        raise Invalid(detail, field="config.rank")
    return await _submit(
        services,
        "train",
        _job_input(uploaded, config.dataset_id),
        model=config.model,
        config=config.model_dump(mode="json", exclude_unset=True),
        actor=caller.name,
        idempotency_key=idempotency_key,
    )


async def score_in_bulk(
    services: Services,
    caller: Caller,
    name: str,
    version: int,
    uploaded: Uploaded,
    options: BulkOptions,
    idempotency_key: str | None = None,
) -> jobs.Job:
    reading = options.for_reading().model_dump(mode="json", exclude_unset=True)
    return await _submit(
        services,
        "score",
        _job_input(uploaded, options.dataset_id),
        model=name,
        version=version,
        config={"format": options.format, "options": reading},
        actor=caller.name,
        idempotency_key=idempotency_key,
    )


async def cancel(services: Services, caller: Caller, job_id: str) -> jobs.Job:
    return await services.write(jobs.cancel, job_id, actor=caller.name)


async def download(
    services: Services, caller: Caller, job: jobs.Job
) -> tuple[int, Iterator[bytes]]:
    """The size and the content of a bulk job's scores."""
    file = await services.read(jobs.result, job)
    entry = audit.Entry(caller.name, "download", job.model, job.version, detail={"job_id": job.id})
    await services.write(audit.record, entry)
    return file.size, files.chunks(services.database, file)


async def _submit(
    services: Services, kind: jobs.Kind, cohort: Upload | str, **job: Any
) -> jobs.Job:
    return await to_thread.run_sync(lambda: services.queue.submit(kind, cohort, **job))


def _job_input(uploaded: Uploaded, dataset_id: str | None) -> Upload | str:
    check_source(uploaded, dataset_id)
    if dataset_id is None or uploaded.paths:
        return Upload(uploaded.paths, uploaded.name, parent_id=dataset_id)
    return dataset_id
