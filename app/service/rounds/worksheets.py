"""A round's open charts as a table that goes out, and comes back with the answers."""

from typing import Literal

import polars as pl
import sqlalchemy as sa

from app.jobs.requests import ReadWorksheetTask
from app.service.errors import Invalid
from app.service.parameters import MAX_NOTE, Caller, Uploaded
from app.service.process_state import Services
from app.service.rounds.reviewing import link_to
from app.service.subprocess_tasks import run_task
from app.store import NotFound, rounds
from app.store.rounds import Answer, Chart, Verdict
from score_ehr.errors import quote
from score_ehr.io.cells import UNSURE
from score_ehr.io.writing import sheet_bytes
from score_ehr.options import FileOptions
from score_ehr.review.worksheet import WorksheetRow

Format = Literal["csv", "xlsx"]
_VERDICTS: dict[int, Verdict] = {1: "yes", 0: "no", UNSURE: "unsure"}
_COLUMNS = ("chart", "patient_id", "index_date", "reviewer", "answer", "note", "link")


async def export(
    services: Services, caller: Caller, round_id: str, reviewer: str | None, format: Format
) -> bytes:
    """A row for each answer that is still wanted, from one reviewer or from all."""

    def open_rows(connection: sa.Connection) -> list[tuple[str | None, ...]]:
        round_ = rounds.get(connection, round_id)
        if reviewer not in (None, *round_.reviewers):
            raise NotFound(f"This round has no reviewer {reviewer!r}.")
        rows = [
            (
                str(chart.number),
                chart.patient_id,
                chart.index_date,
                name,
                None,
                None,
                link_to(round_, chart),
            )
            for chart in rounds.charts(connection, round_id)
            for name in chart.waiting_for
            if reviewer in (None, name)
        ]
        rounds.note(connection, caller.name, "round.worksheet", round_, rows=len(rows))
        return list(rows)

    table = pl.DataFrame(
        await services.write(open_rows), dict.fromkeys(_COLUMNS, str), orient="row"
    )
    unused = [name for name in ("index_date", "link") if table[name].is_null().all()]
    return await services.run_batch(sheet_bytes, table.drop(unused), format)


async def take_in(
    services: Services, caller: Caller, round_id: str, uploaded: Uploaded, options: FileOptions
) -> int:
    """All of its answers or none. Returns how many were new or changed."""
    if "worksheet" not in uploaded.paths:
        raise Invalid("The file worksheet is missing.", field="worksheet")
    await services.read(rounds.get, round_id)
    worksheet = Uploaded({"cohort": uploaded.paths["worksheet"]})
    async with run_task(services, ReadWorksheetTask(options=options), worksheet) as finished:
        return await services.write(_store, caller, round_id, finished.outcome["rows"])


def _store(
    connection: sa.Connection, caller: Caller, round_id: str, rows: list[WorksheetRow]
) -> int:
    round_ = rounds.get(connection, round_id)
    charts = {chart.number: chart for chart in rounds.charts(connection, round_id)}
    answers: dict[tuple[int, str], Answer] = {}
    for row in rows:
        reviewer = _check(row, charts.get(row["chart"]))
        answer = Answer(
            row["chart"], reviewer, _VERDICTS[row["label"]], row["note"], False, caller.name
        )
        if answers.setdefault((row["chart"], reviewer), answer) != answer:
            raise _refusal(row, "an earlier row has another answer of this reviewer for this chart")
    changed = 0
    for (number, reviewer), answer in answers.items():
        before = charts[number].answers.get(reviewer)
        if before is None or (before.answer, before.note) != (answer.answer, answer.note):
            rounds.add_answer(connection, round_, charts[number], answer)
            changed += 1
    rounds.note(connection, caller.name, "round.import", round_, answers=changed)
    return changed


def _check(row: WorksheetRow, chart: Chart | None) -> str:
    """The reviewer. Sorting one column alone, or another round's sheet, shows in the ids."""
    if chart is None or _loosely(row["patient_id"]) != _loosely(chart.patient_id):
        raise _refusal(
            row, f"this round has no chart {row['chart']} of patient {quote(row['patient_id'])}"
        )
    named = (name for name in chart.reviewers if row["reviewer"] in (name, f"'{name}"))
    if (reviewer := next(named, None)) is None:
        raise _refusal(row, f"chart {chart.number} is not for {quote(row['reviewer'])} to review")
    if len(row["note"]) > MAX_NOTE:
        raise _refusal(row, f"the note is longer than {MAX_NOTE:,} characters")
    return reviewer


def _loosely(patient_id: str) -> str:
    """A spreadsheet drops leading zeros, and keeps the apostrophe that was put before a formula."""
    return patient_id.lstrip("'0")


def _refusal(row: WorksheetRow, cause: str) -> Invalid:
    return Invalid(
        f"Worksheet, row {row['row']}: {cause}. Nothing was stored.",
        field="worksheet",
        row=row["row"],
    )
