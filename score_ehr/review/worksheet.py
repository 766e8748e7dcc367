"""A worksheet that reviewers have filled in elsewhere."""

from typing_extensions import TypedDict

from score_ehr.io.cells import UNLABELLED, plain_labels, to_counts, to_labels
from score_ehr.io.cohort_files import File
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import open_single
from score_ehr.io.tables.formats import open_table

MOST_ROWS = 20_000


class WorksheetRow(TypedDict):
    row: int
    chart: int
    patient_id: str
    reviewer: str
    label: int
    note: str


def read_worksheet(file: File, context: ReadContext) -> list[WorksheetRow]:
    """The rows that have an answer."""
    with open_single(file, "worksheet", context.limits) as source:
        table = open_table(source, context)
        names = ("chart", "patient_id", "reviewer", "answer")
        chart, patient, reviewer, answer = (
            table.require(name, "as it was written") for name in names
        )
        note = table.find("note")
        found: list[WorksheetRow] = []
        for batch in table.batches([chart, patient, reviewer, answer, note]):
            notes = [None] * len(batch.rows) if note is None else batch.column(note).text
            cells = zip(
                batch.rows.tolist(),
                to_counts(batch.column(chart))[0].tolist(),
                batch.column(patient).names("id"),
                batch.column(reviewer).names("reviewer"),
                plain_labels(to_labels(batch.column(answer))).tolist(),
                notes,
                strict=True,
            )
            found += [
                WorksheetRow(
                    row=row,
                    chart=int(number),
                    patient_id=id_,
                    reviewer=name,
                    label=label,
                    note=text or "",
                )
                for row, number, id_, name, label, text in cells
                if label != UNLABELLED
            ]
            if len(found) > MOST_ROWS:
                raise source.error(f"it has more than {MOST_ROWS:,} answers.")
        return found
