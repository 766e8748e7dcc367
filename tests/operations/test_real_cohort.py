"""A real ICU cohort goes in through POST /train and comes back through POST /phenotype."""

import csv
import gzip
import random
import statistics

import pytest
from sklearn.metrics import roc_auc_score

from tests.harness.cohorts import gammas
from tests.shared_data import shared_file

COVARIATES = ["age", "female", "utilization"]
CONFIG = {
    "model": "heart-failure",
    "covariates": COVARIATES,
    "log_covariates": ["utilization"],
    "anchors": ["PheCode:428.1", "PheCode:428.2", "PheCode:428.3"],
}
DRAWS = 3
LABELS = 100


@pytest.fixture(scope="module")
def rows():
    with gzip.open(shared_file("cohorts/eicu_heart_failure.csv.gz"), "rt", newline="") as file:
        return list(csv.DictReader(file))


def draw_labels(rows, seed, path):
    """Write the cohort with all but 100 labels blanked, and return the held-out rows."""
    labelled = [row for row in rows if row["label"] in ("0", "1")]
    shown = {row["patient_id"] for row in random.Random(seed).sample(labelled, LABELS)}
    with gzip.open(path, "wt", compresslevel=1, newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(r if r["patient_id"] in shown else r | {"label": ""} for r in rows)
    return [row for row in labelled if row["patient_id"] not in shown]


def as_patient(row):
    cells = {name: cell for name, cell in row.items() if name not in ("patient_id", "label")}
    covariates = {name: cells.pop(name) for name in COVARIATES}
    return {
        "counts": {code: int(cell) for code, cell in cells.items() if cell != "0"},
        "covariates": {k: None if v in ("", "NA") else float(v) for k, v in covariates.items()},
    }


def test_held_out_patients_are_ranked_well_and_alike_after_a_restart(
    rows, postgres_deployment, tmp_path, record_property
):
    deployment = postgres_deployment
    server = deployment.serve()
    aucs, answers = [], {}
    for seed in range(DRAWS):
        held_out = draw_labels(rows, seed, tmp_path / "cohort.csv.gz")
        job = server.train(tmp_path / "cohort.csv.gz", **CONFIG)
        assert job["status"] == "succeeded", job
        patients = [as_patient(row) for row in held_out]
        scores = gammas(server.admin, patients, version=job["version"])
        aucs.append(roc_auc_score([int(row["label"]) for row in held_out], scores))
        answers[job["version"]] = patients, scores

    record_property("aucs", aucs)
    assert statistics.mean(aucs) >= 0.75

    assert server.stop() == 0
    restarted = deployment.serve("--no-jobs")
    for version, (patients, scores) in answers.items():
        assert gammas(restarted.admin, patients, version=version) == scores
        alone = restarted.admin.post("/phenotype", json=patients[0] | {"version": version})
        assert alone.json()["gamma"] == pytest.approx(scores[0], abs=1e-6)
