"""Review rounds, for the admin who runs them."""

from fastapi import Request, Response
from pydantic import BaseModel, Field

from app.api.openapi import file_response, form_body, json_body
from app.service.operation_arguments import GivenAnswer, MoreCharts, RoundOptions
from app.service.rounds import administration, drawing, worksheets
from app.service.rounds.administration import ChartInFull, Progress
from app.store.rounds import Chart
from app.web import downloads
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.disconnects import while_connected
from app.web.json_bodies import read_json
from app.web.parameters import EXAMPLE_MODEL, ChartInPath
from app.web.uploads import receive_form
from app.web.urls import link
from score_ehr.options import FileOptions

EXAMPLE_ROUND = {
    "model": EXAMPLE_MODEL,
    "version": 1,
    "definition": "Heart failure that a clinician has documented, of any type.",
    "reviewers": ["demo"],
    "count": 20,
}

router = admin_router("Review rounds")


class RoundList(BaseModel):
    rounds: list[Progress] = Field(description="Newest first.")


class ChartList(BaseModel):
    charts: list[Chart]


class Imported(BaseModel):
    answers: int = Field(description="The number of answers that were new or changed.")
    outdated: int = Field(
        description="The number of rows that were skipped, because their reviewer gave that answer "
        "before and has changed it or its note since. To restore such an answer, add a new note."
    )


@router.post("/rounds", status_code=201, openapi_extra=json_body(RoundOptions, EXAMPLE_ROUND))
async def start_a_round(
    request: Request, response: Response, services: CurrentServices, caller: CurrentCaller
) -> Progress:
    """Draw charts from a stored cohort and assign them to reviewers.

    To train on the answers, pass the round's id to `/train` as `config.round_id`.
    """
    options = await read_json(request, RoundOptions)
    created = await while_connected(request, drawing.create(services, caller, options))
    response.headers["Location"] = link(request, f"/rounds/{created.id}")
    return await services.read(administration.progress, created.id)


@router.get("/rounds")
async def list_rounds(services: CurrentServices) -> RoundList:
    return RoundList(rounds=await services.read(administration.all_progress))


@router.get("/rounds/{round_id}")
async def read_a_round(round_id: str, services: CurrentServices) -> Progress:
    return await services.read(administration.progress, round_id)


@router.get("/rounds/{round_id}/charts")
async def list_charts(round_id: str, services: CurrentServices, caller: CurrentCaller) -> ChartList:
    return ChartList(charts=await services.write(administration.list_charts, caller, round_id))


@router.post("/rounds/{round_id}/charts", openapi_extra=json_body(MoreCharts, {"count": 10}))
async def draw_more_charts(
    round_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Progress:
    count = (await read_json(request, MoreCharts)).count
    await while_connected(request, drawing.extend(services, caller, round_id, count))
    return await services.read(administration.progress, round_id)


@router.get("/rounds/{round_id}/charts/{number}")
async def read_a_chart(
    round_id: str, number: ChartInPath, services: CurrentServices, caller: CurrentCaller
) -> ChartInFull:
    """Return the chart with its full history of answers."""
    return await services.write(administration.open_chart, caller, round_id, number)


@router.put(
    "/rounds/{round_id}/charts/{number}/settlement",
    status_code=204,
    openapi_extra=json_body(GivenAnswer, {"answer": "yes"}),
)
async def settle_a_chart(
    round_id: str,
    number: ChartInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> None:
    submitted = await read_json(request, GivenAnswer)
    await services.write(administration.settle, caller, round_id, number, submitted)


router.get(
    "/rounds/{round_id}/worksheet",
    name="download_a_worksheet",
    response_class=Response,
    responses=file_response(
        "A row for each outstanding answer.", *downloads.WORKSHEET_TYPES.values()
    ),
)(downloads.worksheet)


@router.post("/rounds/{round_id}/worksheet", openapi_extra=form_body(["worksheet"], FileOptions))
async def upload_a_worksheet(
    round_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Imported:
    """Store the worksheet's answers. If any row is invalid, nothing is stored."""
    async with receive_form(request, ["worksheet"], FileOptions) as (uploaded, options):
        imported = await worksheets.import_answers(services, caller, round_id, uploaded, options)
    return Imported(**vars(imported))
