"""What a reviewer can see and do: their own charts, and nothing that hints at the answer."""

from dataclasses import dataclass
from urllib.parse import quote

import sqlalchemy as sa

from app.service.parameters import Caller, GivenAnswer
from app.store import NotFound, rounds
from app.store.rounds import Answer, Chart, Round, Verdict
from score_ehr.workflows.chart_records import ChartRecord


@dataclass(frozen=True)
class Assignment:
    round_id: str
    model: str
    definition: str
    charts: int
    answered: int


@dataclass(frozen=True)
class OwnChart:
    number: int
    patient_id: str
    index_date: str | None
    answer: Verdict | None
    note: str


@dataclass(frozen=True)
class Worklist(Assignment):
    items: list[OwnChart]


@dataclass(frozen=True)
class OpenChart(OwnChart):
    assignment: Assignment
    record: ChartRecord
    link: str | None
    previous: int | None
    next: int | None


def assignments(connection: sa.Connection, caller: Caller) -> list[Assignment]:
    own = (each for each in rounds.list_all(connection) if caller.name in each.reviewers)
    return [_assignment(caller, *_own(connection, caller, each.id)) for each in own]


def worklist(connection: sa.Connection, caller: Caller, round_id: str) -> Worklist:
    round_, charts = _own(connection, caller, round_id)
    rounds.note(connection, caller.name, "review.list", round_, charts=len(charts))
    items = [_as_own(caller, chart) for chart in charts]
    return Worklist(**vars(_assignment(caller, round_, charts)), items=items)


def open_chart(connection: sa.Connection, caller: Caller, round_id: str, number: int) -> OpenChart:
    round_, charts = _own(connection, caller, round_id)
    chart = numbered(charts, number)
    rounds.note(connection, caller.name, "review.view", round_, chart)
    return OpenChart(
        **vars(_as_own(caller, chart)),
        assignment=_assignment(caller, round_, charts),
        record=rounds.record_of(connection, round_id, number),
        link=link_to(round_, chart),
        previous=max((each.number for each in charts if each.number < number), default=None),
        next=min((each.number for each in charts if each.number > number), default=None),
    )


def answer(
    connection: sa.Connection, caller: Caller, round_id: str, number: int, given: GivenAnswer
) -> int | None:
    """Returns the next chart that the reviewer has yet to answer."""
    round_, charts = _own(connection, caller, round_id)
    entry = Answer(number, caller.name, given.answer, given.note, False, caller.name)
    rounds.add_answer(connection, round_, numbered(charts, number), entry)
    left = [
        each.number for each in charts if caller.name not in each.answers and each.number != number
    ]
    return min(left, key=lambda other: (other < number, other), default=None)


def numbered(charts: list[Chart], number: int) -> Chart:
    if (chart := next((each for each in charts if each.number == number), None)) is None:
        raise NotFound(f"There is no chart {number} here.")
    return chart


def link_to(round_: Round, chart: Chart) -> str | None:
    return round_.link and round_.link.replace("{patient_id}", quote(chart.patient_id, safe=""))


def _own(connection: sa.Connection, caller: Caller, round_id: str) -> tuple[Round, list[Chart]]:
    """Another's round or chart is answered as one that does not exist."""
    round_ = rounds.get(connection, round_id)
    if caller.name not in round_.reviewers:
        raise rounds.no_such_round(round_id)
    return round_, [
        chart for chart in rounds.charts(connection, round_id) if caller.name in chart.reviewers
    ]


def _assignment(caller: Caller, round_: Round, charts: list[Chart]) -> Assignment:
    answered = sum(caller.name in chart.answers for chart in charts)
    return Assignment(round_.id, round_.model, round_.definition, len(charts), answered)


def _as_own(caller: Caller, chart: Chart) -> OwnChart:
    own = chart.answers.get(caller.name)
    return OwnChart(
        chart.number,
        chart.patient_id,
        chart.index_date,
        own.answer if own else None,
        own.note if own else "",
    )
