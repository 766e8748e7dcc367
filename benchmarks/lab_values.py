"""Measure what lab values add to the AUC, and what they add to the cost of a score.

Each task is fitted to its codes alone and to its codes and values, with any lab anchor.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import typer

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_figures
from benchmarks.panel_tables import CONFIG, describe_panel, panel_cohort, panel_files, panel_table
from benchmarks.patient_list import TASKS, ReviewPlan, accuracy_figures, random_review
from model_core.datatypes import UNLABELLED
from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.workflows.train import train_model
from score_ehr.workflows.training_input import prepare_training_input, value_arguments

RESULTS_PER_PATIENT = 30
# The lab anchors on which the settings were chosen. They are model-chosen, and the last six are
# meant to be weak.
EICU_ANCHORS = {
    "diabetes": "LAB:glucose:high",
    "insulin_dependent_diabetes": "LAB:glucose:high",
    "renal_insufficiency": "LAB:creatinine:high",
    "chronic_kidney_disease": "LAB:creatinine:high",
    "dialysis": "LAB:creatinine:high",
    "heart_failure": "LAB:blood_urea_nitrogen:high",
    "peptic_ulcer": "LAB:hematocrit:low",
    "metastatic_cancer": "LAB:albumin:low",
    "hypertension": "LAB:creatinine:high",
    "asthma": "LAB:white_blood_cell_count:high",
    "hypothyroidism": "LAB:sodium:low",
}


def _fitter_with_values(panel: str, phenotype: str, lab_anchor: str | None) -> Fitter:
    anchors = [*describe_panel(panel)["anchors"][phenotype], *filter(None, [lab_anchor])]
    context = ReadContext(CONFIG.model_copy(update={"anchors": anchors}))
    data = prepare_training_input(panel_cohort(panel), CohortFiles(b""), context)
    task = replace(
        TASKS[f"{panel}_{phenotype}"](),
        counts=data.encoded.counts.toarray(),
        anchors=tuple(columns[0] for columns in data.anchors),
    )
    return Fitter(task, False, cross_validate=False, **value_arguments(data.features))


def run_task(panel: str, phenotype: str, lab_anchor: str | None, draws: int) -> Figures:
    task = TASKS[f"{panel}_{phenotype}"]()
    fitters = {
        "codes": Fitter(task, cross_validate=False),
        "values": _fitter_with_values(panel, phenotype, lab_anchor),
    }
    reviews = {
        "no labels": [ReviewPlan(np.full(len(task.labels), UNLABELLED))],
        "100 labels": [random_review(task, seed) for seed in range(draws)],
    }
    figures: Figures = {}
    for labels, plans in reviews.items():
        runs: dict[str, list[Figures]] = {name: [] for name in fitters}
        for name, plan in ((name, plan) for name in fitters for plan in plans):
            fit = fitters[name].fit(plan.labels)
            gamma = fitters[name].gamma(fit, np.arange(len(task.labels)))
            runs[name].append(accuracy_figures(task, plan, gamma, fit.threshold_))
        codes, values = (mean_figures(runs[name]) for name in fitters)
        figures |= {f"AUC, {labels}": codes["auc"], f"gain, {labels}": values["auc"] - codes["auc"]}
        figures[f"F1 gain, {labels}"] = values["f1"] - codes["f1"]
    return figures


def measure_accuracy(draws: int, only: str) -> dict[str, Any]:
    nhanes = {
        phenotype: f"{anchor['lab']}:{'high' if anchor['direction'] > 0 else 'low'}"
        for phenotype, anchor in describe_panel("nhanes_labs")["lab_anchors"].items()
    }
    groups: dict[str, list[tuple[str, str, str | None]]] = {
        "eicu_panel, with a lab anchor": [("eicu_panel", *pair) for pair in EICU_ANCHORS.items()],
        "nhanes_labs, with a lab anchor": [("nhanes_labs", *pair) for pair in nhanes.items()],
        **{
            f"{panel}, with no lab anchor": [
                (panel, phenotype, None)
                for phenotype in describe_panel(panel)["anchors"]
                if panel == "eicu_panel" or phenotype not in nhanes
            ]
            for panel in ("eicu_panel", "nhanes_labs")
        },
    }
    figures = {}
    for title, cases in ((title, cases) for title, cases in groups.items() if only in title):
        runs = in_parallel(run_task, [(*case, draws) for case in cases])
        rows = [{"task": case[1], **run} for case, run in zip(cases, runs, strict=True)]
        figures[title] = [*rows, {"task": "mean", **mean_figures(runs)}]
        results.show(title, figures[title])
    return figures


def _requests(table: pl.DataFrame, with_results: bool) -> list[Patient]:
    """The same patients and counts, with or without the values of their tests."""
    patients = []
    for row in table.iter_rows(named=True):
        values = {code: value for code, value in row.items() if code.startswith("LAB:")}
        values = dict(list(values.items())[:RESULTS_PER_PATIENT])
        counts = {code: n for code, n in row.items() if code.startswith("RX:") and n}
        sent = {code: [{"value": value}] for code, value in values.items()} if with_results else {}
        covariates = {name: row[name] for name in CONFIG.covariate_names}
        patients.append(Patient(counts | dict.fromkeys(values, 1), covariates, measurements=sent))
    return patients


def measure_cost(repeats: int = 7) -> list[dict[str, Any]]:
    anchors = [*describe_panel("nhanes_labs")["anchors"]["diabetes"], "LAB:hemoglobin_a1c>=6.5"]
    model = train_model(panel_files("nhanes_labs"), CONFIG.model_copy(update={"anchors": anchors}))
    table = panel_table("nhanes_labs").drop_nulls().head(1000)
    requests = [_requests(table, with_results) for with_results in (False, True)]

    def microseconds(patients: Sequence[Patient], size: int) -> float:
        start = time.process_time()
        for first in range(0, len(patients), size):
            model.score_patients(patients[first : first + size])
        return 1e6 * (time.process_time() - start) / len(patients)

    rows = []
    for size in (1, 100):
        turns = [[microseconds(patients, size) for patients in requests] for _ in range(repeats)]
        without, with_results = np.min(turns, axis=0)
        times = {"µs without": without, "µs with": with_results, "ratio": with_results / without}
        rows.append({"patients in a request": size, **times})
    results.show(f"CPU time for a patient with {RESULTS_PER_PATIENT} results", rows)
    return rows


def main(draws: int = 5, only: str = "") -> None:
    """`--only` keeps the tables whose title has this text. `--only cost` measures only the cost."""
    figures = measure_accuracy(draws, only)
    if only in "cost":
        figures["cost"] = measure_cost()
    results.save("lab_values", figures)


if __name__ == "__main__":
    typer.run(main)
