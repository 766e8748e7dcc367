"""The reviewer's pages: their worklists, and the form for answering each chart."""

from fastapi import Request, Response

from app.console.form_protection import Submitted, console_router
from app.console.forms import form_error, parse_options
from app.console.rendering import REVIEWS, page, redirect
from app.service.errors import InvalidRequest
from app.service.operation_arguments import GivenAnswer
from app.service.rounds import reviewing
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.http_errors import Problem
from app.web.parameters import ChartInPath

CHART = REVIEWS + "/{round_id}/charts/{number}"

router = console_router()


@router.get(REVIEWS)
async def list_rounds(
    request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    return page(request, "reviews", assignments=await services.read(reviewing.assignments, caller))


@router.get(REVIEWS + "/{round_id}")
async def worklist(
    round_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    return page(
        request, "worklist", worklist=await services.write(reviewing.worklist, caller, round_id)
    )


@router.get(CHART)
async def open_chart(
    round_id: str,
    number: ChartInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> Response:
    chart = await services.write(reviewing.open_chart, caller, round_id, number)
    return page(request, "review", chart=chart, fields={"note": chart.note})


@router.post(CHART)
async def answer(
    round_id: str,
    number: ChartInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    try:
        submitted = parse_options(GivenAnswer, fields, "answer", "note")
        next_chart = await services.write(reviewing.answer, caller, round_id, number, submitted)
    except (Problem, InvalidRequest) as error:
        chart = await services.write(reviewing.open_chart, caller, round_id, number)
        return page(request, "review", chart=chart, fields=fields, **form_error(error))
    return redirect(
        request, f"{REVIEWS}/{round_id}" + (f"/charts/{next_chart}" if next_chart else "")
    )
