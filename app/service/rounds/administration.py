"""An admin's view of a review round, and the settlement of disagreements."""

from collections import Counter
from dataclasses import dataclass

import sqlalchemy as sa

from app.service.operation_arguments import Caller, GivenAnswer
from app.service.rounds.reviewing import chart_link, find_chart
from app.service.rounds.verdicts import check_verdict, levels_of, verdict_labels
from app.store import keys, rounds
from app.store.rounds import Answer, Chart, Round
from score_ehr.review.agreement import Agreement, agreement
from score_ehr.workflows.chart_records import ChartRecord


@dataclass(frozen=True)
class Workload:
    name: str
    charts: int
    answered: int
    can_sign_in: bool


@dataclass(frozen=True)
class Progress(Round):
    """A round and its progress. `verdicts` counts the settled or undisputed charts by answer."""

    charts: int
    done: int
    levels: list[str]  # lowest first; empty if the answer is yes or no
    verdicts: dict[str, int]
    cases: int  # the number of those charts whose answer is yes, or a level above the lowest
    workloads: list[Workload]
    agreement: Agreement | None
    disputed: list[int]


@dataclass(frozen=True)
class ChartInFull(Chart):
    record: ChartRecord | None = None
    link: str | None = None


def all_progress(connection: sa.Connection) -> list[Progress]:
    return [progress(connection, round_.id) for round_ in rounds.list_all(connection)]


def progress(connection: sa.Connection, round_id: str) -> Progress:
    round_ = rounds.get(connection, round_id)
    charts = [chart for chart in rounds.charts(connection, round_id) if chart.reviewers]
    active_reviewers = keys.reviewer_names(connection)
    final_answers = (
        chart.settlement or next(iter(chart.answers.values()), None)
        for chart in charts
        if not chart.is_disputed
    )
    verdicts = Counter(final.answer for final in final_answers if final)
    labels = verdict_labels(round_)
    return Progress(
        **vars(round_),
        charts=len(charts),
        done=sum(not chart.waiting_for for chart in charts),
        levels=levels_of(round_),
        verdicts={verdict: verdicts[verdict] for verdict in labels},
        cases=sum(count for verdict, count in verdicts.items() if labels[verdict] > 0),
        workloads=[
            Workload(
                name,
                sum(name in chart.reviewers for chart in charts),
                sum(name in chart.answers for chart in charts),
                name in active_reviewers or name.startswith("jwt:"),
            )
            for name in round_.reviewers
        ],
        agreement=agreement(
            [labels[answer.answer] for answer in chart.answers.values()] for chart in charts
        ),
        disputed=[chart.number for chart in charts if chart.is_disputed],
    )


def list_charts(connection: sa.Connection, caller: Caller, round_id: str) -> list[Chart]:
    round_, charts = rounds.get(connection, round_id), rounds.charts(connection, round_id)
    rounds.audit_action(connection, caller.name, "review.list", round_, charts=len(charts))
    return charts


def open_chart(
    connection: sa.Connection, caller: Caller, round_id: str, number: int
) -> ChartInFull:
    round_ = rounds.get(connection, round_id)
    chart = find_chart(rounds.charts(connection, round_id), number)
    rounds.audit_action(connection, caller.name, "review.view", round_, chart)
    record = rounds.chart_record(connection, round_id, number)
    return ChartInFull(**vars(chart), record=record, link=chart_link(round_, chart))


def settle(
    connection: sa.Connection, caller: Caller, round_id: str, number: int, submitted: GivenAnswer
) -> None:
    """Record a chart's final answer, which overrides its reviewers' answers."""
    round_ = rounds.get(connection, round_id)
    chart = find_chart(rounds.charts(connection, round_id), number)
    verdict = check_verdict(round_, submitted.answer)
    entry = Answer(number, caller.name, verdict, submitted.note, True, caller.name)
    rounds.add_answer(connection, round_, chart, entry)
