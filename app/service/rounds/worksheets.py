"""Export a round's unanswered charts as a worksheet, and import the completed worksheet."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import polars as pl
import sqlalchemy as sa

from app.jobs.task_definitions import ReadWorksheetTask
from app.service.errors import InvalidRequest
from app.service.operation_arguments import MAX_NOTE, Caller, UploadedFiles
from app.service.rounds.reviewing import chart_link
from app.service.rounds.verdicts import levels_of, verdict_labels
from app.service.shared_resources import Services
from app.service.subprocess_tasks import run_task
from app.store import NotFound, rounds
from app.store.rounds import Answer, Chart
from score_ehr.errors import quote
from score_ehr.io.writing import sheet_bytes
from score_ehr.options import FileOptions
from score_ehr.review.worksheet import WorksheetRow

Format = Literal["csv", "xlsx"]
_COLUMNS = ("chart", "patient_id", "index_date", "reviewer", "answer", "note", "link", "choices")


@dataclass(frozen=True)
class ImportedAnswers:
    """`answers` were new or changed. `outdated` ones were skipped: they were corrected since."""

    answers: int
    outdated: int


async def export(
    services: Services, caller: Caller, round_id: str, reviewer: str | None, format: Format
) -> bytes:
    """Return a worksheet with a row for each outstanding answer, for one reviewer or for all."""

    def unanswered_rows(connection: sa.Connection) -> list[tuple[str | None, ...]]:
        round_ = rounds.get(connection, round_id)
        if reviewer not in (None, *round_.reviewers):
            raise NotFound(f"This round has no reviewer {reviewer!r}.")
        choices = " | ".join(verdict_labels(round_)) if levels_of(round_) else None
        rows: list[tuple[str | None, ...]] = [
            (
                str(chart.number),
                chart.patient_id,
                chart.index_date,
                name,
                None,
                None,
                chart_link(round_, chart),
                choices,
            )
            for chart in rounds.charts(connection, round_id)
            for name in chart.waiting_for
            if reviewer in (None, name)
        ]
        rounds.audit_action(connection, caller.name, "round.worksheet", round_, rows=len(rows))
        return rows

    table = pl.DataFrame(
        await services.write(unanswered_rows), dict.fromkeys(_COLUMNS, str), orient="row"
    )
    unused = [name for name in ("index_date", "link", "choices") if table[name].is_null().all()]
    return await services.run_batch(sheet_bytes, table.drop(unused), format)


async def import_answers(
    services: Services, caller: Caller, round_id: str, uploaded: UploadedFiles, options: FileOptions
) -> ImportedAnswers:
    """Store a worksheet's answers. If any row is invalid, store none."""
    if "worksheet" not in uploaded.paths:
        raise InvalidRequest("The `worksheet` file is missing.", field="worksheet")
    levels = levels_of(await services.read(rounds.get, round_id))
    task = ReadWorksheetTask(options=options, levels=levels)
    worksheet = UploadedFiles({"cohort": uploaded.paths["worksheet"]})
    async with run_task(services, task, worksheet) as finished:
        return await services.write(_store_answers, caller, round_id, finished.outcome["rows"])


def _store_answers(
    connection: sa.Connection, caller: Caller, round_id: str, rows: list[WorksheetRow]
) -> ImportedAnswers:
    round_ = rounds.get(connection, round_id)
    charts = {chart.number: chart for chart in rounds.charts(connection, round_id)}
    verdicts = {label: verdict for verdict, label in verdict_labels(round_).items()}
    answers: dict[tuple[int, str], Answer] = {}
    for row in rows:
        reviewer = _check_row(row, charts.get(row["chart"]))
        answer = Answer(
            row["chart"], reviewer, verdicts[row["label"]], row["note"], False, caller.name
        )
        if answers.setdefault((row["chart"], reviewer), answer) != answer:
            raise _row_error(
                row, "an earlier row has a different answer by this reviewer for this chart"
            )
    statuses: Counter[str] = Counter()
    for (number, _), answer in answers.items():
        status = _compare_with_history(answer, charts[number])
        statuses[status] += 1
        if status == "new":
            rounds.add_answer(connection, round_, charts[number], answer)
    rounds.audit_action(connection, caller.name, "round.import", round_, answers=statuses["new"])
    return ImportedAnswers(statuses["new"], statuses["outdated"])


def _compare_with_history(answer: Answer, chart: Chart) -> Literal["new", "current", "outdated"]:
    """Find out whether the reviewer gave this answer before. A blank note matches any note."""
    repeats = [
        earlier.answer == answer.answer and answer.note in ("", earlier.note)
        for earlier in chart.history
        if earlier.reviewer == answer.reviewer and not earlier.settles
    ]
    if not any(repeats):
        return "new"
    return "current" if repeats[-1] else "outdated"


def _check_row(row: WorksheetRow, chart: Chart | None) -> str:
    """Check that the row matches its chart, and return the reviewer's name.

    Comparing patient ids detects another round's worksheet, or a column that was sorted alone.
    """
    if chart is None or _comparable_id(row["patient_id"]) != _comparable_id(chart.patient_id):
        raise _row_error(
            row, f"this round has no chart {row['chart']} of patient {quote(row['patient_id'])}"
        )
    matches = (name for name in chart.reviewers if row["reviewer"] in (name, f"'{name}"))
    if (reviewer := next(matches, None)) is None:
        raise _row_error(row, f"chart {chart.number} is not assigned to {quote(row['reviewer'])}")
    if len(row["note"]) > MAX_NOTE:
        raise _row_error(row, f"the note is longer than {MAX_NOTE:,} characters")
    return reviewer


def _comparable_id(patient_id: str) -> str:
    """Strip leading zeros, which spreadsheets drop, and the apostrophe that escapes a formula."""
    return patient_id.lstrip("'0")


def _row_error(row: WorksheetRow, cause: str) -> InvalidRequest:
    return InvalidRequest(
        f"Worksheet, row {row['row']}: {cause}. Nothing was stored.",
        field="worksheet",
        row=row["row"],
    )
