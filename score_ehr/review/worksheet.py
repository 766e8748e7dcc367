"""Read a review worksheet that was filled in outside the console."""

from typing_extensions import TypedDict

from score_ehr.io.cells import UNLABELLED, to_counts, without_settled_offset
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import open_single
from score_ehr.io.labels import label_coding
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.formats import open_table

MAX_ANSWERS = 20_000


class WorksheetRow(TypedDict):
    row: int
    chart: int
    patient_id: str
    reviewer: str
    label: int
    note: str


def read_worksheet(file: File, context: ReadContext) -> list[WorksheetRow]:
    """Return the rows that have an answer."""
    with open_single(file, "worksheet", context.limits) as input_file:
        table = open_table(input_file, context)
        names = ("chart", "patient_id", "reviewer", "answer")
        chart, patient, reviewer, answer = (
            table.require(name, "a column of the original worksheet") for name in names
        )
        note = table.find("note")
        coding = label_coding(context.options)
        answered: list[WorksheetRow] = []
        for batch in table.batches([chart, patient, reviewer, answer, note]):
            notes = [None] * len(batch.rows) if note is None else batch.column(note).text
            cells = zip(
                batch.rows.tolist(),
                to_counts(batch.column(chart))[0].tolist(),
                batch.column(patient).names("id"),
                batch.column(reviewer).names("reviewer"),
                without_settled_offset(coding.read(batch.column(answer))).tolist(),
                notes,
                strict=True,
            )
            answered += [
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
            if len(answered) > MAX_ANSWERS:
                raise input_file.error(f"it has more than {MAX_ANSWERS:,} answers.")
        return answered
