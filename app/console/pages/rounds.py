"""The pages that start a review round, show progress, resolve disagreements and train on it."""

import secrets
from typing import Any

from fastapi import Request, Response

from app.console.form_protection import Fields, Submitted, console_router
from app.console.forms import FORM_ERRORS, form_error, parse_options, parse_percentage
from app.console.model_version_view import read_versions
from app.console.rendering import page, redirect
from app.service.errors import InvalidRequest
from app.service.jobs import train
from app.service.operation_arguments import GivenAnswer, MoreCharts, RoundOptions, UploadedFiles
from app.service.rounds import administration, drawing, worksheets
from app.service.stored_cohorts import scratch_folder
from app.store import datasets, keys
from app.web import downloads
from app.web.dependencies import CurrentCaller, CurrentServices, get_services
from app.web.disconnects import while_connected
from app.web.http_errors import Problem
from app.web.parameters import ChartInPath, NameInPath
from app.web.uploads import save_files
from score_ehr.options import FileOptions, TrainingConfig

NEW = "/models/{name}/versions/{version}/round"
ROUND = "/rounds/{round_id}"

router = console_router()


@router.get("/rounds")
async def list_rounds(request: Request, services: CurrentServices) -> Response:
    return page(request, "rounds", rounds=await services.read(administration.all_progress))


@router.get(NEW)
async def new_round_form(name: NameInPath, version: int, request: Request) -> Response:
    return await _new_round_page(request, name, version, {"count": "100", "double_share": "20"})


@router.post(NEW)
async def draw(
    name: NameInPath,
    version: int,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    try:
        values = fields | {
            "model": name,
            "version": version,
            "reviewers": [
                line.strip() for line in fields.get("reviewers", "").splitlines() if line.strip()
            ],
            "double_share": parse_percentage(fields, "double_share"),
        }
        options = parse_options(
            RoundOptions, values, *RoundOptions.model_fields.keys() - {"config"}
        )
        created = await while_connected(request, drawing.create(services, caller, options))
    except FORM_ERRORS as error:
        return await _new_round_page(request, name, version, fields, **form_error(error))
    return redirect(request, f"/rounds/{created.id}")


@router.get(ROUND)
async def show_round(
    round_id: str, request: Request, stored: int | None = None, outdated: int = 0
) -> Response:
    return await _round_page(request, round_id, stored=stored, outdated=outdated)


@router.post(ROUND + "/charts")
async def draw_more(
    round_id: str,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    try:
        count = parse_options(MoreCharts, fields, "count").count
        await while_connected(request, drawing.extend(services, caller, round_id, count))
    except FORM_ERRORS as error:
        return await _round_page(request, round_id, **form_error(error))
    return redirect(request, f"/rounds/{round_id}")


@router.post(ROUND + "/train")
async def train_on_round(
    round_id: str,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    """Start training. Submitting the same form twice starts only one job."""
    config = parse_options(TrainingConfig, {"round_id": round_id}, "round_id")
    try:
        job = await train(
            services, caller, UploadedFiles(), config, fields.get("submission", "")[:64] or None
        )
    except FORM_ERRORS as error:
        return await _round_page(request, round_id, **form_error(error))
    return redirect(request, f"/jobs/{job.id}")


@router.post(ROUND + "/worksheet")
async def download_worksheet(
    round_id: str, services: CurrentServices, caller: CurrentCaller, fields: Submitted
) -> Response:
    kind: worksheets.Format = "xlsx" if fields.get("format") == "xlsx" else "csv"
    return await downloads.worksheet(
        round_id, services, caller, fields.get("reviewer") or None, kind
    )


@router.post(ROUND + "/answers")
async def upload_worksheet(
    round_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    try:
        async with scratch_folder() as folder:
            uploaded = await save_files(await request.form(), ["worksheet"], folder)
            imported = await worksheets.import_answers(
                services, caller, round_id, uploaded, FileOptions()
            )
    except FORM_ERRORS as error:
        return await _round_page(request, round_id, **form_error(error))
    outdated = imported.outdated or None
    return redirect(request, f"/rounds/{round_id}", stored=imported.answers, outdated=outdated)


@router.get(ROUND + "/charts")
async def list_charts(
    round_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    charts = await services.write(administration.list_charts, caller, round_id)
    return page(
        request,
        "round_charts",
        round=await services.read(administration.progress, round_id),
        charts=charts,
    )


@router.get(ROUND + "/charts/{number}")
async def open_chart(round_id: str, number: ChartInPath, request: Request) -> Response:
    return await _chart_page(request, round_id, number, {})


@router.post(ROUND + "/charts/{number}")
async def settle(
    round_id: str,
    number: ChartInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    try:
        submitted = parse_options(GivenAnswer, fields, "answer", "note")
        await services.write(administration.settle, caller, round_id, number, submitted)
    except (Problem, InvalidRequest) as error:
        return await _chart_page(request, round_id, number, fields, **form_error(error))
    disputed = (await services.read(administration.progress, round_id)).disputed
    return redirect(request, f"/rounds/{round_id}" + (f"/charts/{disputed[0]}" if disputed else ""))


async def _new_round_page(
    request: Request, name: str, number: int, fields: Fields, **error_details: Any
) -> Response:
    services = get_services(request)
    (version,) = await services.read(read_versions, name, number)
    return page(
        request,
        "new_round",
        version=version,
        cohorts=await services.read(datasets.search),
        reviewer_names=await services.read(keys.reviewer_names),
        fields={"dataset_id": version.dataset_id or ""} | fields,
        **error_details,
    )


async def _round_page(
    request: Request,
    round_id: str,
    stored: int | None = None,
    outdated: int = 0,
    **error_details: Any,
) -> Response:
    progress = await get_services(request).read(administration.progress, round_id)
    return page(
        request,
        "round",
        round=progress,
        stored=stored,
        outdated=outdated,
        fields={"count": "50"},
        submission=secrets.token_hex(16),
        **error_details,
    )


async def _chart_page(
    request: Request, round_id: str, number: int, fields: Fields, **error_details: Any
) -> Response:
    services = get_services(request)
    chart = await services.write(administration.open_chart, request.user, round_id, number)
    return page(
        request,
        "settle",
        round=await services.read(administration.progress, round_id),
        chart=chart,
        fields=fields,
        **error_details,
    )
