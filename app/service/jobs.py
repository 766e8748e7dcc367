"""Start and cancel jobs, and return their results."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from anyio import to_thread
from pydantic import ValidationError

from app.jobs.panel_options import TrainOptions
from app.jobs.queue import Upload
from app.jobs.task_definitions import (
    QueuedTask,
    ScoreTask,
    TrainPanelTask,
    TrainTask,
    stored_config,
)
from app.service.errors import InvalidRequest
from app.service.operation_arguments import BulkOptions, Caller, UploadedFiles
from app.service.rounds.training_labels import charts_file
from app.service.shared_resources import Services
from app.service.stored_cohorts import check_source
from app.store import audit, files, jobs, panels, rounds
from score_ehr.options import TrainingConfig

PANEL_JOB_NAME = "panel"
# The shared part of a panel was made with these files.
_FIT_PARTS = ("embeddings", "code_map", "code_names")


async def train(
    services: Services,
    caller: Caller,
    uploaded: UploadedFiles,
    config: TrainingConfig,
    idempotency_key: str | None = None,
) -> jobs.JobRecord:
    limit = services.settings.max_rank
    if config.rank is not None and config.rank > limit:
        detail = f"config.rank: {config.rank} is more than {limit} (SCORE_MAX_RANK)."
        raise InvalidRequest(detail, field="config.rank")
    if isinstance(config, TrainOptions):
        if config.phenotypes or config.add_to:
            return await _train_panel(services, caller, uploaded, config, idempotency_key)
        config = config.training_config()

    async def submit(config: TrainingConfig, uploaded: UploadedFiles) -> jobs.JobRecord:
        task, cohort = TrainTask(options=config), _job_input(uploaded, config.dataset_id)
        return await _submit(services, caller, task, cohort, config.model, None, idempotency_key)

    if config.round_id is None:
        return await submit(config, uploaded)
    round_ = await services.read(rounds.get, config.round_id)
    if (
        config.dataset_id not in (None, round_.dataset_id)
        or {"cohort", "charts"} & uploaded.paths.keys()
    ):
        detail = "A review round already has a cohort and charts, so do not send others."
        raise InvalidRequest(detail, field="config.round_id")
    charts = await services.read(rounds.charts, round_.id)
    if not any(chart.history for chart in charts):
        raise InvalidRequest("No chart of this round has an answer yet.", field="config.round_id")
    overrides = config.model_dump(exclude_unset=True)
    config = _merged_config(round_.config | overrides | {"dataset_id": round_.dataset_id})
    async with charts_file(round_, charts) as answers:
        return await submit(config, UploadedFiles(uploaded.paths | answers.paths))


async def _train_panel(
    services: Services,
    caller: Caller,
    uploaded: UploadedFiles,
    options: TrainOptions,
    idempotency_key: str | None,
) -> jobs.JobRecord:
    if not options.phenotypes:
        raise InvalidRequest("`add_to` needs the `phenotypes` to add.", field="phenotypes")
    if options.round_id is not None:
        detail = "A review round has the charts of one phenotype, so it cannot train a panel."
        raise InvalidRequest(detail, field="config.round_id")
    if options.add_to is not None:
        if part := next((part for part in _FIT_PARTS if part in uploaded.paths), None):
            detail = f"Phenotypes that are added to a panel use its own `{part}`, so send none."
            raise InvalidRequest(detail, field=part)
        await services.read(panels.member, options.add_to, options.add_to_version)
    name = options.model if "model" in options.model_fields_set else PANEL_JOB_NAME
    task, cohort = TrainPanelTask(options=options), _job_input(uploaded, options.dataset_id)
    return await _submit(services, caller, task, cohort, name, None, idempotency_key)


def _merged_config(values: dict[str, Any]) -> TrainingConfig:
    try:
        return TrainingConfig(**values)
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        detail = f"The config is not valid when combined with the round's config: {cause}."
        raise InvalidRequest(detail, field="config") from None


async def score_in_bulk(
    services: Services,
    caller: Caller,
    name: str,
    version: int,
    uploaded: UploadedFiles,
    options: BulkOptions,
    idempotency_key: str | None = None,
) -> jobs.JobRecord:
    task = ScoreTask(options=options.file_options(), format=options.format, details=options.details)
    cohort = _job_input(uploaded, options.dataset_id)
    return await _submit(services, caller, task, cohort, name, version, idempotency_key)


async def cancel(services: Services, caller: Caller, job_id: str) -> jobs.JobRecord:
    return await services.write(jobs.cancel, job_id, actor=caller.name)


async def download(
    services: Services, caller: Caller, job: jobs.JobRecord
) -> tuple[int, Iterator[bytes]]:
    """Audit the download, and return the size and content of a bulk job's scores."""
    file = await services.read(jobs.result, job)
    entry = audit.Entry(caller.name, "download", job.model, job.version, detail={"job_id": job.id})
    await services.write(audit.record, entry)
    return file.size, files.chunks(services.database, file)


async def flagged(
    services: Services, caller: Caller, job: jobs.JobRecord, limit: int, offset: int
) -> list[jobs.RankedPatient]:
    """Return and audit a page of a bulk job's flagged patients, highest γ first."""
    patients = await services.read(jobs.flagged, job, limit=limit, offset=offset)
    viewed = partial(
        audit.Entry, caller.name, "flagged.view", job.model, job.version, detail={"job_id": job.id}
    )
    if patients:
        await services.audit_patients([viewed(patient["patient_id"]) for patient in patients])
    return patients


async def _submit(
    services: Services,
    caller: Caller,
    task: QueuedTask,
    cohort: Upload | str,
    model: str,
    version: int | None,
    idempotency_key: str | None,
) -> jobs.JobRecord:
    return await to_thread.run_sync(
        lambda: services.queue.submit(
            "score" if isinstance(task, ScoreTask) else "train",
            cohort,
            model=model,
            version=version,
            config=stored_config(task),
            actor=caller.name,
            idempotency_key=idempotency_key,
        )
    )


def _job_input(uploaded: UploadedFiles, dataset_id: str | None) -> Upload | str:
    check_source(uploaded, dataset_id)
    if dataset_id is None or uploaded.paths:
        return Upload(uploaded.paths, uploaded.name, parent_id=dataset_id)
    return dataset_id
