"""The demo's simulated patients, and the answers that a review of their charts would give."""

import csv
import io
from collections.abc import Iterable, Sequence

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


def reviewed(charts: str) -> bytes:
    """The CSV text that `sample` wrote, with each blank label set to the simulated truth."""
    truth = {_patient_id(row): label for row, label in enumerate(simulate_ehr().true_labels)}
    rows = list(csv.DictReader(io.StringIO(charts)))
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
