"""The registry: models, their versions and their aliases."""

from typing import Any

from fastapi import APIRouter, Request, Response

from app.api.openapi import file_response, form_body, json_body
from app.api.schemas.registry import (
    Alias,
    AliasHistory,
    AliasTarget,
    ImportedFile,
    ImportedVersion,
    ImportOptions,
    ModelDetail,
    ModelList,
    VersionDetail,
)
from app.service import registry as operations
from app.service.drift_report import Monitoring, monitoring
from app.store import registry
from app.web import downloads
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.http_errors import Problem
from app.web.json_bodies import read_json
from app.web.parameters import AliasInPath, Limit, NameInPath, VersionInPath
from app.web.uploads import receive_form
from app.web.urls import link

scorer_router = APIRouter(tags=["Models"])
router = admin_router("Models")


@scorer_router.get("/models", response_model=ModelList)
async def list_models(services: CurrentServices) -> Any:
    models = await services.read(registry.catalog)
    return {"models": [{"name": name, **vars(model)} for name, model in models.items()]}


@scorer_router.get("/models/{name}", response_model=ModelDetail)
async def read_a_model(name: NameInPath, services: CurrentServices) -> Any:
    versions = await services.read(registry.list_versions, name)
    model = (await services.read(registry.catalog))[name]
    listed = [_with_aliases(version, model) for version in reversed(versions)]
    return {"name": name, "versions": listed, "aliases": model.aliases}


@scorer_router.get(
    "/models/{name}/versions/{version}",
    response_model=VersionDetail,
    response_model_exclude_unset=True,
)
async def read_a_version(
    name: NameInPath, version: VersionInPath, services: CurrentServices, caller: CurrentCaller
) -> Any:
    """Return the version's expected inputs. An admin also gets its config, report and lineage."""
    key = await services.catalog.resolve(name, version, latest=True)
    model = (await services.catalog.models.get())[name]
    details = _with_aliases(await services.read(registry.get_version, *key), model)
    details |= vars(await services.read(registry.describe, *key))
    if caller.is_admin:
        return details
    return {
        field: details[field] for field in ("model", "version", "aliases", "created_at", "inputs")
    }


@router.get("/models/{name}/versions/{version}/report")
async def read_a_report(
    name: NameInPath, version: VersionInPath, services: CurrentServices
) -> dict[str, Any]:
    """Return the version's report, with its cross-validated performance and its warnings."""
    key = await services.catalog.resolve(name, version, latest=True)
    return dict((await services.read(registry.describe, *key)).report)


@router.get("/models/{name}/versions/{version}/monitoring", summary="Monitor a version for drift")
async def watch_a_version(
    name: NameInPath, version: VersionInPath, services: CurrentServices
) -> Monitoring:
    """Compare the patients scored each week with the training cohort, and list drift warnings."""
    return await services.read(
        monitoring, *await services.catalog.resolve(name, version, latest=True)
    )


@router.get(
    "/models/{name}/versions/{version}/export",
    response_class=Response,
    responses=file_response("The file that `score-ehr fit` writes.", "application/zip"),
)
async def export_a_version(
    name: NameInPath, version: VersionInPath, services: CurrentServices, caller: CurrentCaller
) -> Response:
    return await downloads.model_file(name, version, services, caller)


@router.post(
    "/models/{name}/versions",
    status_code=201,
    response_model_exclude_unset=True,
    openapi_extra=form_body(["model"]),
)
async def import_a_version(
    name: NameInPath,
    request: Request,
    response: Response,
    services: CurrentServices,
    caller: CurrentCaller,
) -> ImportedFile:
    """Check a model file and add it as the next version. Aliases are not changed.

    Each member of a panel's file is added to the model that has the phenotype's name.
    """
    async with receive_form(request, ["model"], ImportOptions) as (uploaded, _):
        if "model" not in uploaded.paths:
            raise Problem(422, "The `model` file is missing.", field="model")
        versions = await operations.import_file(services, caller, name, uploaded.paths["model"])
    imported = [ImportedVersion(model=model, version=n) for model, n in versions.items()]
    name = name if name in versions else imported[0].model
    version = versions[name]
    response.headers["Location"] = link(request, f"/models/{name}/versions/{version}")
    if len(imported) == 1:
        return ImportedFile(model=name, version=version)
    return ImportedFile(model=name, version=version, members=imported)


@router.put("/models/{name}/aliases/{alias}", openapi_extra=json_body(AliasTarget, {"version": 1}))
async def set_an_alias(
    name: NameInPath,
    alias: AliasInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> Alias:
    """Promote or roll back a version. Every replica applies the change within 2 s."""
    version = (await read_json(request, AliasTarget)).version
    previous = await operations.set_alias(services, caller, name, alias, version)
    return Alias(model=name, alias=alias, version=version, previous_version=previous)


@router.delete("/models/{name}/aliases/{alias}", status_code=204)
async def delete_an_alias(
    name: NameInPath, alias: AliasInPath, services: CurrentServices, caller: CurrentCaller
) -> None:
    """Delete the alias but keep its version and history. Requests for it get a 404 within 2 s."""
    await operations.delete_alias(services, caller, name, alias)


@router.get("/models/{name}/aliases/{alias}/history", response_model=AliasHistory)
async def list_alias_moves(
    name: NameInPath,
    alias: AliasInPath,
    services: CurrentServices,
    before: int | None = None,
    limit: Limit = 100,
) -> Any:
    """For the next page, pass the last move's id as `before`."""
    moves = await services.read(registry.alias_history, name, alias, before=before, limit=limit)
    if not moves and not await services.read(registry.alias_history, name, alias, limit=1):
        # Raises an error that names the unknown model or alias.
        await services.catalog.resolve(name, alias)
    return {"moves": moves}


def _with_aliases(version: registry.Version, model: registry.ModelRecord) -> dict[str, Any]:
    return vars(version) | {"aliases": model.aliases_of(version.version)}
