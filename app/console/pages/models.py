"""The models, their versions, a version's card, and two versions side by side."""

import sqlalchemy as sa
from fastapi import Request, Response

from app.console import plots
from app.console.access import console_router
from app.console.rendering import page, redirect
from app.console.versions import VersionView, read_version, read_versions
from app.console.wording import chosen_settings
from app.store import registry
from app.store.registry import PRODUCTION
from app.web import downloads
from app.web.dependencies import CurrentServices
from app.web.parameters import NameInPath, Offset, VersionInPath

PAGE_SIZE = 20

router = console_router()
router.post("/models/{name}/versions/{version}/export")(downloads.model_file)


@router.get("")
async def list_models(request: Request, services: CurrentServices) -> Response:
    return page(request, "models", models=await services.read(_each_models_main_version))


@router.get("/")
async def without_the_slash(request: Request) -> Response:
    return redirect(request)


@router.get("/models/{name}")
async def list_versions(
    name: NameInPath, request: Request, services: CurrentServices, offset: Offset = 0
) -> Response:
    numbers = [each.version for each in await services.read(registry.list_versions, name)]
    moves = await services.read(registry.alias_history, name, PRODUCTION, limit=PAGE_SIZE)
    return page(
        request,
        "model",
        name=name,
        numbers=numbers,
        versions=await services.read(read_versions, name, *numbers[offset : offset + PAGE_SIZE]),
        moves=moves,
        is_live=PRODUCTION in (await services.read(registry.catalog))[name].aliases,
        older=offset + PAGE_SIZE if len(numbers) > offset + PAGE_SIZE else None,
    )


@router.get("/models/{name}/versions/{version}")
async def model_card(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    key = await services.catalog.resolve(name, version, latest=True)
    (shown,) = await services.read(read_versions, *key)
    report = shown.report
    return page(
        request,
        "card",
        version=shown,
        live=(await services.catalog.models.get())[name].aliases.get(PRODUCTION),
        plots=plots.performance_plots(report),
        em_plots=plots.em_plots(report),
        everyone=plots.density_cells(report["embedding_map"]["all"]),
        cases=plots.density_cells(report["embedding_map"]["likely_cases"]),
        bars=plots.bar_extents([code["weight"] for code in report["top_codes"]]),
    )


@router.get("/models/{name}/compare")
async def compare(
    name: NameInPath, first: int, second: int, request: Request, services: CurrentServices
) -> Response:
    pair = await services.read(read_versions, name, first, second)
    one, other = (chosen_settings(version.config) for version in pair)
    return page(
        request,
        "compare",
        pair=pair,
        plots=plots.performance_plots(*(version.report for version in pair)),
        differences=[setting for setting in one | other if one.get(setting) != other.get(setting)],
    )


def _each_models_main_version(connection: sa.Connection) -> list[tuple[VersionView, int]]:
    """The one in production, or else the latest; and the number of the latest."""
    found = []
    for name, model in registry.catalog(connection).items():
        latest = model.versions[-1]
        main = model.aliases.get(PRODUCTION, latest)
        found.append((read_version(connection, name, main, model.aliases), latest))
    return found
