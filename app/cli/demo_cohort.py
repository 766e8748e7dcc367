"""The demo's simulated patients, and the answers that a review of their charts would give."""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from model_core import simulate_ehr

NT_PROBNP, NT_PROBNP_UNIT = "LOINC:33762-6", "pg/mL"


def simulated_cohort(*, labels: bool = True, lab_values: bool = False) -> bytes:
    """Return the cohort as a wide CSV table. It is identical on every call.

    With `lab_values`, the column of NT-proBNP holds a result instead of the number of tests.
    """
    ehr = simulate_ehr()
    table = [["patient_id", "label", *ehr.covariate_names, *ehr.codes]]
    rows = zip(ehr.labels, ehr.covariates.astype(int), ehr.counts.toarray(), strict=True)
    for row, (label, covariates, counts) in enumerate(rows):
        cells = [*covariates.tolist(), *counts.tolist()]
        table.append([_patient_id(row), label if labels and label >= 0 else "", *cells])
    if lab_values:
        column = table[0].index(NT_PROBNP)
        table[0][column] = f"{NT_PROBNP} ({NT_PROBNP_UNIT})"
        for cells, result in zip(table[1:], _nt_probnp_results(ehr.true_labels), strict=True):
            cells[column] = result if cells[column] else ""
    return _to_csv(table)


def _nt_probnp_results(is_case: np.ndarray) -> list[str]:
    """Draw log-normal values, with a median of 1,200 pg/mL in cases and 150 in controls."""
    values = np.random.default_rng(0).lognormal(np.log(np.where(is_case, 1200, 150)), 1.0)
    return ["<20" if value < 20 else f"{value:.1f}" for value in values]


def code_names() -> bytes:
    names = {
        "PheCode:428.1": "Congestive heart failure",
        "PheCode:428.2": "Heart failure, not otherwise specified",
        "RXNORM:4603": "Furosemide",
        "RXNORM:20352": "Carvedilol",
        "RXNORM:9997": "Spironolactone",
        NT_PROBNP: "NT-proBNP in serum or plasma",
        "PheCode:427.2": "Atrial fibrillation and flutter",
        "PheCode:401.1": "Essential hypertension",
    }
    rows = ([code, names.get(code, f"Simulated code {code[-3:]}")] for code in simulate_ehr().codes)
    return _to_csv([["code", "name"], *rows])


def answer_first_half(worksheet: str) -> bytes:
    """Answer the first half of a worksheet correctly, except for one deliberate mistake."""
    truth, rows = _true_labels(), list(csv.DictReader(io.StringIO(worksheet)))
    rows = rows[: len(rows) // 2]
    # The mistake is on a chart with two reviewers, so that the round has a disagreement.
    mistake = next(row for earlier, row in pairwise(rows) if earlier["chart"] == row["chart"])
    for row in rows:
        is_case = bool(truth[row["patient_id"]])
        if row is mistake:
            is_case = not is_case
        row["answer"] = "yes" if is_case else "no"
        row["note"] = "A simulated answer."
    return _to_csv([list(rows[0]), *(list(row.values()) for row in rows)])


def _true_labels() -> dict[str, int]:
    return {_patient_id(row): int(label) for row, label in enumerate(simulate_ehr().true_labels)}


def with_simulated_labels(charts: str) -> bytes:
    """Return the CSV that `sample` wrote, with each blank label set to the true label."""
    truth, rows = _true_labels(), list(csv.DictReader(io.StringIO(charts)))
    if not rows or any(row.get("patient_id") not in truth or "label" not in row for row in rows):
        raise ValueError("it is not a file of the simulated cohort's charts written by `sample`")
    filled = [row | {"label": row["label"] or truth[row["patient_id"]]} for row in rows]
    return _to_csv([list(rows[0]), *(list(row.values()) for row in filled)])


def _patient_id(row: int) -> str:
    return f"sim-{row + 1:04d}"


def _to_csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
