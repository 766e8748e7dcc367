"""The demo's simulated patients, and the answers that a review of their charts would give."""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import pairwise

from model_core import simulate_ehr


def simulated_cohort(*, labels: bool = True) -> bytes:
    """A wide CSV table, the same every time."""
    ehr = simulate_ehr()
    table = [["patient_id", "label", *ehr.covariate_names, *ehr.codes]]
    rows = zip(ehr.labels, ehr.covariates.astype(int), ehr.counts.toarray(), strict=True)
    for row, (label, covariates, counts) in enumerate(rows):
        cells = [*covariates.tolist(), *counts.tolist()]
        table.append([_patient_id(row), label if labels and label >= 0 else "", *cells])
    return _as_csv(table)


def code_names() -> bytes:
    named = {
        "PheCode:428.1": "Congestive heart failure",
        "PheCode:428.2": "Heart failure, not otherwise specified",
        "RXNORM:4603": "Furosemide",
        "RXNORM:20352": "Carvedilol",
        "RXNORM:9997": "Spironolactone",
        "LOINC:33762-6": "NT-proBNP in serum or plasma",
        "PheCode:427.2": "Atrial fibrillation and flutter",
        "PheCode:401.1": "Essential hypertension",
    }
    rows = ([code, named.get(code, f"Simulated code {code[-3:]}")] for code in simulate_ehr().codes)
    return _as_csv([["code", "name"], *rows])


def half_answered(worksheet: str) -> bytes:
    """A round's worksheet with the simulated truth for its first half, but for one slip."""
    truth, rows = _truth(), list(csv.DictReader(io.StringIO(worksheet)))
    rows = rows[: len(rows) // 2]
    slip = next(row for earlier, row in pairwise(rows) if earlier["chart"] == row["chart"])
    for row in rows:
        row["answer"] = "yes" if bool(truth[row["patient_id"]]) != (row is slip) else "no"
        row["note"] = "A simulated answer."
    return _as_csv([list(rows[0]), *(list(row.values()) for row in rows)])


def _truth() -> dict[str, int]:
    return {_patient_id(row): int(label) for row, label in enumerate(simulate_ehr().true_labels)}


def reviewed(charts: str) -> bytes:
    """The CSV text that `sample` wrote, with each blank label set to the simulated truth."""
    truth, rows = _truth(), list(csv.DictReader(io.StringIO(charts)))
    if not rows or any(row.get("patient_id") not in truth or "label" not in row for row in rows):
        raise ValueError("it is not a list of the simulated cohort's charts, as `sample` writes it")
    filled = [row | {"label": row["label"] or truth[row["patient_id"]]} for row in rows]
    return _as_csv([list(rows[0]), *(list(row.values()) for row in filled)])


def _patient_id(row: int) -> str:
    return f"sim-{row + 1:04d}"


def _as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
