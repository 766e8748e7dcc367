"""A small simulated cohort as files."""

import csv
from functools import cache

from model_core import simulate_ehr
from score_ehr.features.patient import Patient

SITES = ["North", "South", "North", "East"]
CONFIG = {"covariates": ["age", "female", "site"], "log_covariates": ["utilization"]}
DESCRIBED = ["patient_id", "label", "age", "female", "utilization", "site"]
QUICK = {"rank": 6, "max_em_steps": 1}


@cache
def simulated():
    return simulate_ehr(n_patients=300, n_labelled=80, seed=1)


def patient(row):
    cohort = simulated()
    counts = cohort.counts[[row]]
    covariates = dict(zip(cohort.covariate_names, cohort.covariates[row].tolist(), strict=True))
    return Patient(
        {cohort.codes[j]: int(n) for j, n in zip(counts.indices, counts.data, strict=True)},
        {**covariates, "site": SITES[row % 4]},
        f"p{row:03}",
    )


def wide_rows(rows=range(300), labels=None):
    cohort = simulated()
    labels = cohort.labels if labels is None else labels
    table = [["patient_id", "label", *patient(0).covariates, *cohort.codes]]
    for row in rows:
        one, label = patient(row), None if labels[row] < 0 else int(labels[row])
        counts = [one.counts.get(code, 0) for code in cohort.codes]
        table.append([one.patient_id, label, *one.covariates.values(), *counts])
    return table


def write_csv(path, rows):
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(rows)
    return path


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def events_of(frame):
    long = frame.drop(columns=DESCRIBED[1:]).melt("patient_id", var_name="code", value_name="n")
    return long[long["n"] > 0]
