"""Routes for a reviewer's own worklists. These are the only API routes open to reviewers."""

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from app.api.openapi import json_body
from app.service.operation_arguments import GivenAnswer
from app.service.rounds import reviewing
from app.service.rounds.reviewing import Assignment, OpenChart, Worklist
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.json_bodies import read_json
from app.web.parameters import ChartInPath

router = APIRouter(prefix="/reviews", tags=["Reviewing"])


class Assignments(BaseModel):
    rounds: list[Assignment]


class Answered(BaseModel):
    next: int | None = Field(description="The number of this reviewer's next unanswered chart.")


@router.get("")
async def list_my_rounds(services: CurrentServices, caller: CurrentCaller) -> Assignments:
    return Assignments(rounds=await services.read(reviewing.assignments, caller))


@router.get("/{round_id}")
async def read_my_worklist(
    round_id: str, services: CurrentServices, caller: CurrentCaller
) -> Worklist:
    return await services.write(reviewing.worklist, caller, round_id)


@router.get("/{round_id}/charts/{number}")
async def read_my_chart(
    round_id: str, number: ChartInPath, services: CurrentServices, caller: CurrentCaller
) -> OpenChart:
    return await services.write(reviewing.open_chart, caller, round_id, number)


@router.put(
    "/{round_id}/charts/{number}/answer", openapi_extra=json_body(GivenAnswer, {"answer": "no"})
)
async def answer_my_chart(
    round_id: str,
    number: ChartInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
) -> Answered:
    """Record an answer. It replaces any earlier answer, which stays in the chart's history."""
    submitted = await read_json(request, GivenAnswer)
    return Answered(
        next=await services.write(reviewing.answer, caller, round_id, number, submitted)
    )
