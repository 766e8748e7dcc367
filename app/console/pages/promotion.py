"""The page that confirms a promotion or rollback and shows what will change."""

from fastapi import Request, Response

from app.console.form_protection import Submitted, console_router
from app.console.model_version_view import read_versions
from app.console.rendering import page, redirect
from app.service import registry as operations
from app.service.shared_resources import Services
from app.store import registry
from app.store.registry import PRODUCTION
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.http_errors import Problem
from app.web.parameters import NameInPath

PATH = "/models/{name}/versions/{version}/promote"

router = console_router()


@router.get(PATH)
async def confirmation_form(
    name: NameInPath, version: int, request: Request, services: CurrentServices
) -> Response:
    return await _confirmation(request, services, name, version)


@router.post(PATH)
async def promote(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    live = await services.read(registry.production_version, name)
    if live != version and fields.get("replaces") != str(live or ""):
        detail = "Production has changed since you opened this page. Check the figures again."
        return await _confirmation(request, services, name, version, Problem(409, detail))
    await operations.set_alias(services, caller, name, PRODUCTION, version)
    return redirect(request, f"/models/{name}")


async def _confirmation(
    request: Request, services: Services, name: str, version: int, problem: Problem | None = None
) -> Response:
    live = await services.read(registry.production_version, name)
    if live == version:
        return redirect(request, f"/models/{name}")
    numbers = [version] if live is None else [live, version]
    return page(
        request,
        "promote",
        status=problem.status_code if problem else 200,
        problem=problem,
        versions=await services.read(read_versions, name, *numbers),
        live=live,
    )
