"""What a reviewer can see and do. Reviewers see only their own charts, with no hint of a label."""

from dataclasses import dataclass
from urllib.parse import quote

import sqlalchemy as sa

from app.service.operation_arguments import Caller, GivenAnswer
from app.service.rounds.verdicts import check_verdict, levels_of
from app.store import NotFound, rounds
from app.store.rounds import Answer, Chart, Round
from score_ehr.workflows.chart_records import ChartRecord


@dataclass(frozen=True)
class Assignment:
    round_id: str
    model: str
    definition: str
    charts: int
    answered: int
    levels: list[str]  # lowest first; empty if the answer is yes or no


@dataclass(frozen=True)
class OwnChart:
    number: int
    patient_id: str
    index_date: str | None
    answer: str | None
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
    assigned = (round_ for round_ in rounds.list_all(connection) if caller.name in round_.reviewers)
    return [
        _assignment(caller, *_assigned_charts(connection, caller, round_.id)) for round_ in assigned
    ]


def worklist(connection: sa.Connection, caller: Caller, round_id: str) -> Worklist:
    round_, charts = _assigned_charts(connection, caller, round_id)
    rounds.audit_action(connection, caller.name, "review.list", round_, charts=len(charts))
    items = [_reviewer_view(caller, chart) for chart in charts]
    return Worklist(**vars(_assignment(caller, round_, charts)), items=items)


def open_chart(connection: sa.Connection, caller: Caller, round_id: str, number: int) -> OpenChart:
    round_, charts = _assigned_charts(connection, caller, round_id)
    chart = find_chart(charts, number)
    rounds.audit_action(connection, caller.name, "review.view", round_, chart)
    return OpenChart(
        **vars(_reviewer_view(caller, chart)),
        assignment=_assignment(caller, round_, charts),
        record=rounds.chart_record(connection, round_id, number),
        link=chart_link(round_, chart),
        previous=max((other.number for other in charts if other.number < number), default=None),
        next=min((other.number for other in charts if other.number > number), default=None),
    )


def answer(
    connection: sa.Connection, caller: Caller, round_id: str, number: int, submitted: GivenAnswer
) -> int | None:
    """Record the answer, and return the number of the reviewer's next unanswered chart, if any."""
    round_, charts = _assigned_charts(connection, caller, round_id)
    verdict = check_verdict(round_, submitted.answer)
    entry = Answer(number, caller.name, verdict, submitted.note, False, caller.name)
    rounds.add_answer(connection, round_, find_chart(charts, number), entry)
    unanswered = [
        chart.number
        for chart in charts
        if caller.name not in chart.answers and chart.number != number
    ]
    return min(unanswered, key=lambda other: (other < number, other), default=None)


def find_chart(charts: list[Chart], number: int) -> Chart:
    for chart in charts:
        if chart.number == number:
            return chart
    raise NotFound(f"Chart {number} was not found in this round.")


def chart_link(round_: Round, chart: Chart) -> str | None:
    return round_.link and round_.link.replace("{patient_id}", quote(chart.patient_id, safe=""))


def _assigned_charts(
    connection: sa.Connection, caller: Caller, round_id: str
) -> tuple[Round, list[Chart]]:
    """Return the round and the caller's charts. Raise `NotFound` for another reviewer's round."""
    round_ = rounds.get(connection, round_id)
    if caller.name not in round_.reviewers:
        raise rounds.no_such_round(round_id)
    return round_, [
        chart for chart in rounds.charts(connection, round_id) if caller.name in chart.reviewers
    ]


def _assignment(caller: Caller, round_: Round, charts: list[Chart]) -> Assignment:
    answered = sum(caller.name in chart.answers for chart in charts)
    return Assignment(
        round_.id, round_.model, round_.definition, len(charts), answered, levels_of(round_)
    )


def _reviewer_view(caller: Caller, chart: Chart) -> OwnChart:
    latest = chart.answers.get(caller.name)
    return OwnChart(
        chart.number,
        chart.patient_id,
        chart.index_date,
        latest.answer if latest else None,
        latest.note if latest else "",
    )
