"""Move aliases, and recalibrate, import and export model versions."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from anyio import to_thread

from app.jobs.task_definitions import RecalibrateTask
from app.service.errors import InvalidRequest, OperationError, RequestTooLarge
from app.service.operation_arguments import Caller, RecalibrateOptions, UploadedFiles
from app.service.process_state import Services
from app.service.registry_cache import LoadedVersion
from app.service.subprocess_tasks import run_task
from app.store import audit, registry
from score_ehr.scoring.phenotype_model import PhenotypeModel

# A model file is read into memory whole, and stored as a single database value.
MAX_MODEL_BYTES = 2**28


async def set_alias(
    services: Services, caller: Caller, name: str, alias: str, version: int
) -> int | None:
    """Promote or roll back, and return the version that the alias pointed at before."""
    # A version that cannot be opened must not replace one that works.
    await services.catalog.served(name, version)
    previous = await services.write(registry.set_alias, name, alias, version, actor=caller.name)
    await _refresh_catalog(services)
    return previous


async def delete_alias(services: Services, caller: Caller, name: str, alias: str) -> None:
    await services.write(registry.delete_alias, name, alias, actor=caller.name)
    await _refresh_catalog(services)


async def export_version(services: Services, caller: Caller, name: str, version: int) -> bytes:
    content = await services.read(registry.content, name, version)
    await services.write(audit.record, audit.Entry(caller.name, "export", name, version))
    return content


async def import_version(services: Services, caller: Caller, name: str, file: Path) -> int:
    if file.stat().st_size > MAX_MODEL_BYTES:
        raise RequestTooLarge(
            f"The model file is larger than {MAX_MODEL_BYTES:,} bytes.", field="model"
        )
    content = await services.run_on_files(file.read_bytes)
    model = await services.run_on_files(PhenotypeModel.from_bytes, content, services.limits)
    if model.rank > services.settings.max_rank:
        detail = f"The model's rank is more than {services.settings.max_rank} (SCORE_MAX_RANK)."
        raise InvalidRequest(detail, field="model")
    description = registry.Description.of(model)
    version = await services.write(
        registry.add_version, name, content, description, actor=caller.name
    )
    await _refresh_catalog(services)
    return version


async def recalibrate_version(
    services: Services,
    caller: Caller,
    served: LoadedVersion,
    uploaded: UploadedFiles,
    options: RecalibrateOptions,
) -> tuple[int, dict[str, Any]]:
    """Add a recalibrated copy as the model's next version, and return its number and report."""
    has_cohort = uploaded.paths or options.dataset_id is not None
    task = RecalibrateTask(options=options, parent=(served.name, served.version))
    files = uploaded if has_cohort else None
    async with run_task(services, task, files, options.dataset_id, served) as finished:
        content = await to_thread.run_sync(finished.workspace.model.read_bytes)
    description = registry.Description(**finished.outcome["description"])
    version = await services.write(
        registry.add_version,
        served.name,
        content,
        description,
        actor=caller.name,
        parent=served.version,
    )
    await _refresh_catalog(services)
    return version, dict(description.report)


async def _refresh_catalog(services: Services) -> None:
    with suppress(OperationError):  # the change is committed, so the request must still succeed
        await services.catalog.models.refresh()
