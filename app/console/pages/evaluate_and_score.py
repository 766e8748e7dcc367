"""The pages that evaluate a version on labelled charts, or score a whole cohort with it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, cast

from fastapi import Request, Response

from app.console import plots
from app.console.form_protection import Fields, Submitted, console_router
from app.console.forms import FORM_ERRORS, form_error, parse_options
from app.console.model_version_view import read_versions
from app.console.rendering import page, redirect
from app.service import cohort_analysis
from app.service.jobs import score_in_bulk
from app.service.operation_arguments import BulkOptions, EvaluateOptions, UploadedFiles
from app.service.stored_cohorts import scratch_folder
from app.store import datasets
from app.web.dependencies import CurrentCaller, CurrentServices, get_services
from app.web.disconnects import while_connected
from app.web.http_errors import Problem
from app.web.parameters import NameInPath
from app.web.uploads import REVIEW_PARTS, save_chosen_files
from score_ehr.report.schema import Evaluation

VERSION = "/models/{name}/versions/{version}"

router = console_router()


@router.get(VERSION + "/score")
async def score_form(name: NameInPath, version: int, request: Request) -> Response:
    return await _page(request, "score", name, version, {})


@router.post(VERSION + "/score")
async def score(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    try:
        options = parse_options(BulkOptions, fields | {"details": True}, "dataset_id", "details")
        async with _uploads(request, options.dataset_id) as uploaded:
            job = await score_in_bulk(services, caller, name, version, uploaded, options)
    except FORM_ERRORS as error:
        return await _page(request, "score", name, version, fields, **form_error(error))
    return redirect(request, f"/jobs/{job.id}")


@router.get(VERSION + "/evaluate")
async def evaluate_form(name: NameInPath, version: int, request: Request) -> Response:
    return await _page(request, "evaluate", name, version, {}, evaluation=None)


@router.post(VERSION + "/evaluate")
async def evaluate(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    served = await services.catalog.served(name, version, latest=True)
    try:
        options = parse_options(EvaluateOptions, fields, "dataset_id", "label")
        async with _uploads(request, options.dataset_id) as uploaded:
            evaluation = await while_connected(
                request, cohort_analysis.evaluate(services, caller, served, uploaded, options)
            )
    except FORM_ERRORS as error:
        return await _page(
            request, "evaluate", name, version, fields, evaluation=None, **form_error(error)
        )
    threshold = {**served.model.report["threshold"], **evaluation["at_threshold"]}
    return await _page(
        request,
        "evaluate",
        name,
        version,
        fields,
        evaluation={**evaluation, "threshold": threshold},
        level_plots=plots.level_plots(cast(Evaluation, evaluation)),
        plots=plots.evaluation_plots(cast(Evaluation, evaluation)),
    )


@asynccontextmanager
async def _uploads(request: Request, dataset_id: str | None) -> AsyncIterator[UploadedFiles]:
    async with scratch_folder() as folder:
        uploaded = await save_chosen_files(await request.form(), REVIEW_PARTS, folder)
        # The operation checks this too, but its message names the API's fields.
        if "cohort" not in uploaded.paths and dataset_id is None:
            raise Problem(422, "Choose a stored cohort, or upload one.", field="cohort")
        if "cohort" in uploaded.paths and dataset_id is not None:
            detail = "Choose a stored cohort or upload one, but not both."
            raise Problem(422, detail, field="dataset_id")
        yield uploaded


async def _page(
    request: Request, template: str, name: str, number: int, fields: Fields, **values: Any
) -> Response:
    services = get_services(request)
    (version,) = await services.read(read_versions, name, number)
    return page(
        request,
        template,
        version=version,
        cohorts=await services.read(datasets.search),
        fields=fields,
        **values,
    )
