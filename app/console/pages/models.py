"""The models, their versions, a version's card and weeks, and two versions side by side."""

from typing import Any

import sqlalchemy as sa
from fastapi import Request, Response

from app.console import plots
from app.console.access import Fields, Submitted, console_router
from app.console.formatting import chosen_settings
from app.console.forms import REFUSALS, options_from, refused, share_from
from app.console.rendering import page, redirect
from app.console.versions import VersionView, read_version, read_versions
from app.service.drift_monitor import monitoring
from app.service.parameters import RecalibrateOptions, Uploaded
from app.service.registry import recalibrate_version
from app.store import registry, score_totals
from app.store.registry import PRODUCTION
from app.web import downloads
from app.web.dependencies import CurrentCaller, CurrentServices, services_of
from app.web.parameters import NameInPath, Offset, VersionInPath
from app.web.problems import Problem

PAGE_SIZE = 20
AIMS = {
    "target_ppv": "A PPV of",
    "target_sensitivity": "A sensitivity of",
    "target_specificity": "A specificity of",
    "threshold": "A probability of",
}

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
        drift={
            number: found
            for (model, number), found in (await services.read(score_totals.warnings)).items()
            if model == name and found
        },
        is_live=PRODUCTION in (await services.read(registry.catalog))[name].aliases,
        older=offset + PAGE_SIZE if len(numbers) > offset + PAGE_SIZE else None,
    )


@router.get("/models/{name}/versions/{version}")
async def model_card(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    key = await services.catalog.resolve(name, version, latest=True)
    return await _card(request, *key, {})


@router.post("/models/{name}/versions/{version}/threshold")
async def choose_a_threshold(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    served = await services.catalog.served(name, version, latest=True)
    try:
        if (aim := fields.get("aim", "")) not in AIMS:
            raise Problem(422, "Choose what the threshold is for.", field="aim")
        options = options_from(RecalibrateOptions, {aim: share_from(fields, "percentage")}, aim)
        number, _ = await recalibrate_version(services, caller, served, Uploaded(), options)
    except REFUSALS as error:
        return await _card(request, name, version, fields, **refused(error))
    return redirect(request, f"/models/{name}/versions/{number}")


@router.get("/models/{name}/versions/{version}/watch")
async def watch(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    key = await services.catalog.resolve(name, version, latest=True)
    (shown,) = await services.read(read_versions, *key)
    return page(request, "watch", version=shown, seen=await services.read(monitoring, *key))


async def _card(
    request: Request, name: str, number: int, fields: Fields, **refusal: Any
) -> Response:
    services = services_of(request)
    (shown,) = await services.read(read_versions, name, number)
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
        drift=(await services.read(score_totals.warnings)).get((name, number), []),
        aims=AIMS
        if report.get("estimates") or report["performance"]
        else {"threshold": AIMS["threshold"]},
        fields=fields,
        **refusal,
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
