"""Move aliases, and recalibrate, import and export model versions."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from anyio import to_thread

from app.jobs.task_definitions import RecalibrateTask
from app.service.errors import InvalidRequest, OperationError, RequestTooLarge
from app.service.loaded_versions import LoadedVersion
from app.service.operation_arguments import Caller, RecalibrateOptions, UploadedFiles
from app.service.shared_resources import Services
from app.service.subprocess_tasks import run_task
from app.store import audit, panels, registry
from score_ehr.scoring.panel import PanelModel, load_model_or_panel
from score_ehr.workflows.train_panel import model_name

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
    """Return a complete model file, even for a member of a panel."""
    content, shared_sha256 = await services.read(registry.stored_file, name, version)
    if shared_sha256:
        served = await services.catalog.loaded((name, version))
        content = await services.run_on_files(served.model.to_bytes)
    await services.write(audit.record, audit.Entry(caller.name, "export", name, version))
    return content


async def import_file(services: Services, caller: Caller, name: str, file: Path) -> dict[str, int]:
    """Import a model as `name`, or each member of a panel under its own name.

    Return the number of each new version, by model.
    """
    if file.stat().st_size > MAX_MODEL_BYTES:
        raise RequestTooLarge(
            f"The model file is larger than {MAX_MODEL_BYTES:,} bytes.", field="model"
        )
    content = await services.run_on_files(file.read_bytes)
    loaded = await services.run_on_files(load_model_or_panel, content, services.limits)
    models = loaded.members.values() if isinstance(loaded, PanelModel) else [loaded]
    if any(model.rank > services.settings.max_rank for model in models):
        detail = f"The model's rank is more than {services.settings.max_rank} (SCORE_MAX_RANK)."
        raise InvalidRequest(detail, field="model")
    if isinstance(loaded, PanelModel):
        members, shared = await services.run_on_files(_members_to_store, loaded), loaded.shared
        versions = await services.write(
            panels.add_members, shared.sha256, shared.content, members, actor=caller.name
        )
    else:
        description = registry.Description.of(loaded)
        version = await services.write(
            registry.add_version, name, content, description, actor=caller.name
        )
        versions = {name: version}
    await _refresh_catalog(services)
    return versions


def _members_to_store(panel: PanelModel) -> list[panels.NewMember]:
    members: dict[str, panels.NewMember] = {}
    for phenotype, model in panel.members.items():
        name = model_name(phenotype)
        if name in members:
            detail = f"Two of the panel's phenotypes would both be the model {name!r}."
            raise InvalidRequest(detail, field="model")
        members[name] = panels.NewMember(
            name, model.to_member_bytes(), registry.Description.of(model)
        )
    return list(members.values())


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
    parent = await services.read(registry.get_version, served.name, served.version)
    version = await services.write(
        registry.add_version,
        served.name,
        content,
        description,
        actor=caller.name,
        # The next review round continues from this cohort and its charts.
        dataset_id=None if has_cohort else parent.dataset_id,
        parent=served.version,
        shared_sha256=served.model.shared.sha256 if served.model.shared else None,
    )
    await _refresh_catalog(services)
    return version, dict(description.report)


async def _refresh_catalog(services: Services) -> None:
    with suppress(OperationError):  # the change is committed, so the request must still succeed
        await services.catalog.models.refresh()
