"""What an admin sees of a round, and how a disagreement is settled."""

from collections import Counter
from dataclasses import dataclass

import sqlalchemy as sa

from app.service.parameters import Caller, GivenAnswer
from app.service.rounds.reviewing import link_to, numbered
from app.store import keys, rounds
from app.store.rounds import Answer, Chart, Round
from score_ehr.review.agreement import Agreement, agreement
from score_ehr.workflows.chart_records import ChartRecord

_LABELS = {"yes": 1, "no": 0, "unsure": -2}


@dataclass(frozen=True)
class Workload:
    name: str
    charts: int
    answered: int
    can_sign_in: bool


@dataclass(frozen=True)
class Progress(Round):
    """`verdicts` counts the charts that have a settled or undisputed answer."""

    charts: int
    done: int
    verdicts: dict[str, int]
    workloads: list[Workload]
    agreement: Agreement | None
    disputed: list[int]


@dataclass(frozen=True)
class ChartInFull(Chart):
    record: ChartRecord | None = None
    link: str | None = None


def all_progress(connection: sa.Connection) -> list[Progress]:
    return [progress(connection, each.id) for each in rounds.list_all(connection)]


def progress(connection: sa.Connection, round_id: str) -> Progress:
    round_ = rounds.get(connection, round_id)
    charts = [chart for chart in rounds.charts(connection, round_id) if chart.reviewers]
    allowed = {
        key.name for key in keys.active(connection).values() if key.role in ("reviewer", "admin")
    }
    decided = (
        c.settlement or next(iter(c.answers.values()), None) for c in charts if not c.is_disputed
    )
    return Progress(
        **vars(round_),
        charts=len(charts),
        done=sum(not chart.waiting_for for chart in charts),
        verdicts=dict.fromkeys(_LABELS, 0) | Counter(each.answer for each in decided if each),
        workloads=[
            Workload(
                name,
                sum(name in chart.reviewers for chart in charts),
                sum(name in chart.answers for chart in charts),
                name in allowed or name.startswith("jwt:"),
            )
            for name in round_.reviewers
        ],
        agreement=agreement(
            [_LABELS[a.answer] for a in chart.answers.values()] for chart in charts
        ),
        disputed=[chart.number for chart in charts if chart.is_disputed],
    )


def list_charts(connection: sa.Connection, caller: Caller, round_id: str) -> list[Chart]:
    round_, charts = rounds.get(connection, round_id), rounds.charts(connection, round_id)
    rounds.note(connection, caller.name, "review.list", round_, charts=len(charts))
    return charts


def open_chart(
    connection: sa.Connection, caller: Caller, round_id: str, number: int
) -> ChartInFull:
    round_ = rounds.get(connection, round_id)
    chart = numbered(rounds.charts(connection, round_id), number)
    rounds.note(connection, caller.name, "review.view", round_, chart)
    record = rounds.record_of(connection, round_id, number)
    return ChartInFull(**vars(chart), record=record, link=link_to(round_, chart))


def settle(
    connection: sa.Connection, caller: Caller, round_id: str, number: int, given: GivenAnswer
) -> None:
    """This answer then stands for the chart, whatever its reviewers say."""
    round_ = rounds.get(connection, round_id)
    chart = numbered(rounds.charts(connection, round_id), number)
    rounds.add_answer(
        connection,
        round_,
        chart,
        Answer(number, caller.name, given.answer, given.note, True, caller.name),
    )
