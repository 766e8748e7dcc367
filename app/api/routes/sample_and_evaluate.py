"""Routes that draw charts for review, and evaluate or recalibrate a version on reviewed charts."""

from typing import Any

from fastapi import Request, Response

from app.api.openapi import form_body
from app.api.schemas.jobs import EXAMPLE_CONFIG
from app.api.schemas.registry import RecalibratedVersion
from app.api.schemas.sampling import Worksheet
from app.service import cohort_analysis
from app.service.operation_arguments import EvaluateOptions, RecalibrateOptions, SuggestOptions
from app.service.registry import recalibrate_version
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.disconnects import while_connected
from app.web.parameters import NameInPath, VersionInPath
from app.web.uploads import REVIEW_PARTS, receive_form
from app.web.urls import link
from score_ehr.options import SamplingConfig

SAMPLING_PARTS = (*REVIEW_PARTS, "code_map")

router = admin_router("Chart review")


@router.post(
    "/sample",
    summary="Draw charts using the anchors",
    response_model=Worksheet,
    openapi_extra=form_body(SAMPLING_PARTS, SamplingConfig, EXAMPLE_CONFIG),
)
async def draw_charts_by_the_anchors(
    request: Request, services: CurrentServices, caller: CurrentCaller
) -> Any:
    """Draw charts for review with known sampling probabilities, stratified by the anchors.

    Send the charts of earlier rounds as `patients` or `charts`.
    """
    async with receive_form(request, SAMPLING_PARTS, SamplingConfig) as (uploaded, config):
        return await while_connected(
            request, cohort_analysis.sample(services, caller, None, uploaded, config)
        )


@router.post(
    "/models/{name}/versions/{version}/sample",
    summary="Draw charts using a version",
    response_model=Worksheet,
    openapi_extra=form_body(REVIEW_PARTS, SamplingConfig, '{"count": 100}'),
)
async def draw_charts_by_a_version(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> Any:
    """Draw charts for review as `/sample` does, but stratified by this version's scores."""
    served = await services.catalog.served(name, version, latest=True)
    async with receive_form(request, REVIEW_PARTS, SamplingConfig) as (uploaded, config):
        return await while_connected(
            request, cohort_analysis.sample(services, caller, served, uploaded, config)
        )


@router.post(
    "/models/{name}/versions/{version}/evaluate",
    openapi_extra=form_body(REVIEW_PARTS, EvaluateOptions),
)
async def evaluate_a_version(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> dict[str, Any]:
    """Estimate the version's performance in a new cohort, from that cohort's labelled rows."""
    served = await services.catalog.served(name, version, latest=True)
    async with receive_form(request, REVIEW_PARTS, EvaluateOptions) as (uploaded, options):
        return await while_connected(
            request, cohort_analysis.evaluate(services, caller, served, uploaded, options)
        )


@router.post(
    "/models/{name}/versions/{version}/suggest",
    openapi_extra=form_body(REVIEW_PARTS, SuggestOptions, '{"count": 20}'),
)
async def suggest_charts_to_review(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> dict[str, Any]:
    """List the unlabelled rows that the version is least certain about.

    To draw charts for training or evaluation, use `/sample` instead.
    """
    served = await services.catalog.served(name, version, latest=True)
    async with receive_form(request, REVIEW_PARTS, SuggestOptions) as (uploaded, options):
        return await while_connected(
            request, cohort_analysis.suggest(services, caller, served, uploaded, options)
        )


@router.post(
    "/models/{name}/versions/{version}/recalibrate",
    status_code=201,
    openapi_extra=form_body(REVIEW_PARTS, RecalibrateOptions, '{"target_ppv": 0.8}'),
)
async def recalibrate_a_version(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    response: Response,
    services: CurrentServices,
    caller: CurrentCaller,
) -> RecalibratedVersion:
    """Add a copy of this version that is recalibrated to new charts or a prevalence, or that has a
    new threshold. Aliases are not changed.
    """
    served = await services.catalog.served(name, version, latest=True)
    async with receive_form(request, REVIEW_PARTS, RecalibrateOptions) as (uploaded, options):
        number, report = await while_connected(
            request, recalibrate_version(services, caller, served, uploaded, options)
        )
    response.headers["Location"] = link(request, f"/models/{name}/versions/{number}")
    return RecalibratedVersion(model=name, version=number, parent=served.version, report=report)
