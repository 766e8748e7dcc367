"""The lists of models and versions, the model card, the monitoring page and the comparison."""

from typing import Any

import sqlalchemy as sa
from fastapi import Request, Response

from app.console import plots
from app.console.form_protection import Fields, Submitted, console_router
from app.console.formatting import field_label, non_default_options
from app.console.forms import FORM_ERRORS, form_error, parse_options, parse_percentage
from app.console.model_version_view import VersionView, read_version, read_versions
from app.console.rendering import page, redirect
from app.service.drift_report import monitoring
from app.service.operation_arguments import RecalibrateOptions, UploadedFiles
from app.service.registry import recalibrate_version
from app.store import registry, score_totals
from app.store.registry import PRODUCTION
from app.web import downloads
from app.web.dependencies import CurrentCaller, CurrentServices, get_services
from app.web.http_errors import Problem
from app.web.parameters import NameInPath, Offset, VersionInPath
from score_ehr.options import ThresholdOptions

PAGE_SIZE = 20
# Each threshold option, such as target_ppv, is one choice in the model card's threshold form.
# A fixed threshold comes last, so that a target is the default choice.
THRESHOLD_TARGETS = {
    name: field_label(name)
    for name in sorted(ThresholdOptions.model_fields, key=lambda name: name == "threshold")
}

router = console_router()
router.post("/models/{name}/versions/{version}/export")(downloads.model_file)


@router.get("")
async def list_models(request: Request, services: CurrentServices) -> Response:
    return page(request, "models", models=await services.read(_main_versions))


@router.get("/")
async def redirect_trailing_slash(request: Request) -> Response:
    return redirect(request)


@router.get("/models/{name}")
async def list_versions(
    name: NameInPath, request: Request, services: CurrentServices, offset: Offset = 0
) -> Response:
    numbers = [record.version for record in await services.read(registry.list_versions, name)]
    alias_changes = await services.read(registry.alias_history, name, PRODUCTION, limit=PAGE_SIZE)
    return page(
        request,
        "model",
        name=name,
        numbers=numbers,
        versions=await services.read(read_versions, name, *numbers[offset : offset + PAGE_SIZE]),
        alias_changes=alias_changes,
        drift={
            number: warnings
            for (model, number), warnings in (await services.read(score_totals.warnings)).items()
            if model == name and warnings
        },
        is_live=await services.read(registry.production_version, name) is not None,
        older=offset + PAGE_SIZE if len(numbers) > offset + PAGE_SIZE else None,
    )


@router.get("/models/{name}/versions/{version}")
async def model_card(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    key = await services.catalog.resolve(name, version, latest=True)
    return await _card(request, *key, {})


@router.post("/models/{name}/versions/{version}/threshold")
async def set_threshold(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    served = await services.catalog.served(name, version, latest=True)
    try:
        if (aim := fields.get("aim", "")) not in THRESHOLD_TARGETS:
            raise Problem(422, "Choose how to set the threshold.", field="aim")
        options = parse_options(
            RecalibrateOptions, {aim: parse_percentage(fields, "percentage")}, aim
        )
        number, _ = await recalibrate_version(services, caller, served, UploadedFiles(), options)
    except FORM_ERRORS as error:
        return await _card(request, name, version, fields, **form_error(error))
    return redirect(request, f"/models/{name}/versions/{number}")


@router.get("/models/{name}/versions/{version}/watch")
async def show_monitoring(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    key = await services.catalog.resolve(name, version, latest=True)
    (view,) = await services.read(read_versions, *key)
    return page(
        request, "monitoring", version=view, monitoring=await services.read(monitoring, *key)
    )


async def _card(
    request: Request, name: str, number: int, fields: Fields, **error_details: Any
) -> Response:
    services = get_services(request)
    (view,) = await services.read(read_versions, name, number)
    report = view.report
    targets = THRESHOLD_TARGETS
    if not (report.get("estimates") or report["performance"]):
        targets = {"threshold": targets["threshold"]}  # the other targets need reviewed charts
    return page(
        request,
        "card",
        version=view,
        live=(await services.catalog.models.get())[name].aliases.get(PRODUCTION),
        plots=plots.performance_plots(report),
        level_plots=plots.level_plots(report),
        em_plots=plots.em_plots(report),
        all_patients=plots.density_cells(report["embedding_map"]["all"]),
        cases=plots.density_cells(report["embedding_map"]["likely_cases"]),
        bars=plots.bar_extents([code["weight"] for code in report["top_codes"]]),
        drift=(await services.read(score_totals.warnings)).get((name, number), []),
        threshold_targets=targets,
        fields=fields,
        **error_details,
    )


@router.get("/models/{name}/compare")
async def compare(
    name: NameInPath, first: int, second: int, request: Request, services: CurrentServices
) -> Response:
    pair = await services.read(read_versions, name, first, second)
    one, other = (non_default_options(version.config) for version in pair)
    return page(
        request,
        "compare",
        pair=pair,
        plots=plots.performance_plots(*(version.report for version in pair)),
        differences=[setting for setting in one | other if one.get(setting) != other.get(setting)],
    )


def _main_versions(connection: sa.Connection) -> list[tuple[VersionView, int]]:
    """Return each model's production version (or its latest), with the latest version number."""
    main_versions = []
    for name, model in registry.catalog(connection).items():
        latest = model.versions[-1]
        main = model.aliases.get(PRODUCTION, latest)
        main_versions.append((read_version(connection, name, main, model), latest))
    return main_versions
