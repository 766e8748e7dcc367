"""Review rounds, their charts, and the full history of answers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from app.store import audit, datasets
from app.store.column_types import new_id
from app.store.errors import Conflict, NotFound
from app.store.jobs import lock_queue
from app.store.tables import review_answers, review_charts, review_rounds

if TYPE_CHECKING:
    from score_ehr.workflows.chart_records import ChartRecord


@dataclass(frozen=True)
class Round:
    """A review round. `config` is a training config, and `version`'s scores define the strata."""

    id: str
    dataset_id: str
    model: str
    version: int | None
    config: dict[str, Any]
    id_column: str
    definition: str
    link: str | None
    reviewers: list[str]
    double_share: float
    precision: list[dict[str, Any]]
    created_at: datetime
    created_by: str


@dataclass(frozen=True)
class Answer:
    number: int
    reviewer: str
    answer: str  # yes, no or unsure. If the round has levels, the name of one, or unsure
    note: str
    settles: bool
    entered_by: str
    at: datetime | None = None


@dataclass(frozen=True)
class Chart:
    number: int
    patient_id: str
    index_date: str | None
    stratum: str | None
    weight: float | None
    reviewers: list[str]
    earlier_labels: list[str]
    history: list[Answer] = field(default_factory=list)  # oldest first

    @property
    def answers(self) -> dict[str, Answer]:
        """The latest answer of each reviewer."""
        return {answer.reviewer: answer for answer in self.history if not answer.settles}

    @property
    def settlement(self) -> Answer | None:
        return next((answer for answer in reversed(self.history) if answer.settles), None)

    @property
    def is_disputed(self) -> bool:
        verdicts = {answer.answer for answer in self.answers.values()}
        return self.settlement is None and len(verdicts) > 1

    @property
    def waiting_for(self) -> list[str]:
        if self.settlement:
            return []
        return [name for name in self.reviewers if name not in self.answers]


@dataclass(frozen=True)
class NewChart:
    """A chart to add to a round. One that came with the cohort has labels but no reviewers."""

    number: int
    patient_id: str
    index_date: str | None
    stratum: str | None
    weight: float | None
    reviewers: list[str] = field(default_factory=list)
    earlier_labels: list[str] = field(default_factory=list)
    record: "ChartRecord | None" = None


_CHART_COLUMNS = [review_charts.c[name] for name in Chart.__dataclass_fields__ if name != "history"]
_ANSWER_COLUMNS = [review_answers.c[name] for name in Answer.__dataclass_fields__]


def add(connection: sa.Connection, charts: Sequence[NewChart], **columns: Any) -> Round:
    lock_queue(connection)  # deleting a cohort takes the same lock
    datasets.get(connection, columns["dataset_id"])
    round_id = new_id()
    connection.execute(review_rounds.insert().values(id=round_id, **columns))
    _insert_charts(connection, round_id, charts)
    added = get(connection, round_id)
    audit_action(connection, added.created_by, "round.create", added, charts=len(charts))
    return added


def extend(
    connection: sa.Connection,
    round_: Round,
    expected_count: int,
    new: Sequence[NewChart],
    weights: dict[int, float | None],
    precision: Sequence[Mapping[str, Any]],
    *,
    actor: str,
) -> None:
    """Add charts to a round, and set the `weights` of its existing charts, by chart number.

    Raise `Conflict` if the round no longer has `expected_count` charts.
    """
    lock_queue(connection)
    get(connection, round_.id)
    count = sa.select(sa.func.count()).where(review_charts.c.round_id == round_.id)
    if connection.scalar(count) != expected_count:
        raise Conflict("Another request just added charts to this round. Reload it and try again.")
    _insert_charts(connection, round_.id, new)
    set_weight = review_charts.update().filter_by(round_id=round_.id, number=sa.bindparam("chart"))
    connection.execute(
        set_weight, [{"chart": number, "weight": weight} for number, weight in weights.items()]
    )
    connection.execute(review_rounds.update().filter_by(id=round_.id).values(precision=precision))
    audit_action(connection, actor, "round.extend", round_, charts=len(new))


def _insert_charts(connection: sa.Connection, round_id: str, charts: Sequence[NewChart]) -> None:
    rows = [vars(chart) | {"round_id": round_id} for chart in charts]
    connection.execute(review_charts.insert(), rows)


def get(connection: sa.Connection, round_id: str) -> Round:
    row = connection.execute(review_rounds.select().filter_by(id=round_id)).mappings().first()
    if row is None:
        raise no_such_round(round_id)
    return Round(**row)


def no_such_round(round_id: str) -> NotFound:
    return NotFound(f"There is no review round {round_id!r}.")


def list_all(connection: sa.Connection) -> list[Round]:
    """Return all rounds, newest first."""
    query = review_rounds.select().order_by(review_rounds.c.created_at.desc())
    return [Round(**row) for row in connection.execute(query).mappings()]


def charts(connection: sa.Connection, round_id: str) -> list[Chart]:
    histories = defaultdict(list)
    for row in connection.execute(
        sa.select(*_ANSWER_COLUMNS).filter_by(round_id=round_id).order_by(review_answers.c.id)
    ):
        histories[row.number].append(Answer(*row))
    rows = connection.execute(
        sa.select(*_CHART_COLUMNS).filter_by(round_id=round_id).order_by("number")
    )
    return [Chart(**row, history=histories[row["number"]]) for row in rows.mappings()]


def chart_record(connection: sa.Connection, round_id: str, number: int) -> Any:
    return connection.scalar(
        sa.select(review_charts.c.record).filter_by(round_id=round_id, number=number)
    )


def add_answer(connection: sa.Connection, round_: Round, chart: Chart, answer: Answer) -> None:
    row = {name: value for name, value in vars(answer).items() if name != "at"}
    try:
        connection.execute(review_answers.insert().values(round_id=round_.id, **row))
    except sa.exc.IntegrityError:  # its cohort was deleted just now
        raise no_such_round(round_.id) from None
    audit_action(
        connection,
        answer.entered_by,
        "review.settle" if answer.settles else "review.answer",
        round_,
        chart,
    )


def audit_action(
    connection: sa.Connection,
    actor: str,
    action: str,
    round_: Round,
    chart: Chart | None = None,
    **detail: Any,
) -> None:
    """Audit an action on a round. The entry outlives the cohort, so it omits answers and notes."""
    detail["round_id"] = round_.id
    if chart:
        detail["chart"] = chart.number
    audit.record(
        connection,
        audit.Entry(actor, action, round_.model, None, chart.patient_id if chart else None, detail),
    )
