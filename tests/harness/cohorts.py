"""A small simulated cohort, as a file to train on and as patients to score."""

import csv

from model_core import simulate_ehr


class SimulatedCohort:
    def __init__(self, path, n_patients=400, n_labelled=60):
        ehr = simulate_ehr(n_patients, n_labelled)
        self.path = path
        self.config = {
            "model": "heart-failure",
            "covariates": ehr.covariate_names,
            "log_covariates": ["utilization"],
            "anchors": ehr.anchors,
        }
        self.patients = []
        with path.open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["patient_id", "label", *ehr.covariate_names, *ehr.codes])
            for row, counts in enumerate(ehr.counts.toarray().astype(int).tolist()):
                label = "" if ehr.labels[row] < 0 else int(ehr.labels[row])
                covariates = ehr.covariates[row].tolist()
                table.writerow([f"p{row}", label, *covariates, *counts])
                self.patients.append(
                    {
                        "patient_id": f"p{row}",
                        "counts": {c: n for c, n in zip(ehr.codes, counts, strict=True) if n},
                        "covariates": dict(zip(ehr.covariate_names, covariates, strict=True)),
                    }
                )


def gammas(client, patients, **request):
    """Score the patients over HTTP, and return γ for each."""
    response = client.post("/phenotype/batch", json={"patients": patients, **request})
    assert response.status_code == 200, response.text
    return [result["gamma"] for result in response.json()["results"]]
