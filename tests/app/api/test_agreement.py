"""A patient gets the same score from the library, the command line and HTTP."""

import random

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from app.cli import cli
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.app.api.support import (
    CONFIG,
    COVARIATES,
    MODEL,
    PRODUCTION,
    figures,
    ok,
    patients_of,
    replica,
)


@pytest.fixture(scope="module")
def offline(cohort_file, tmp_path_factory):
    """The model file of `fit`, and the scores of `predict`."""
    folder = tmp_path_factory.mktemp("offline")
    model, scores = folder / "model", folder / "scores.csv"
    options = ["--covariates", ",".join(COVARIATES), "--anchors", ",".join(CONFIG["anchors"])]
    for command in (
        ["fit", cohort_file, "--out", model, "--rank", 4, "--max-em-steps", 2, *options],
        ["predict", model, cohort_file, "--out", scores],
    ):
        result = CliRunner().invoke(cli, list(map(str, command)))
        assert result.exit_code == 0, result.output
    return model.read_bytes(), pl.read_csv(scores).drop("patient_id").to_numpy()


def test_library_command_line_and_http_agree(deployment, offline, table):
    model_file, by_command_line = offline
    model = PhenotypeModel.from_bytes(model_file)
    counts, covariates = table.select(model.codes).to_numpy(), table.select(COVARIATES).to_numpy()
    by_library = np.column_stack(
        [
            model.score.predict_proba(counts, covariates=covariates)[:, 1],
            model.score.transform(counts, covariates=covariates),
        ]
    )
    assert np.ptp(by_library[:, 0]) > 0.9
    np.testing.assert_allclose(by_command_line, by_library, rtol=0, atol=1e-6)

    patients, shuffler = patients_of(table), random.Random(0)
    order = shuffler.sample(range(len(patients)), 120)
    with replica(deployment) as service:
        admin = service.admin
        ok(admin.post(f"/models/{MODEL}/versions", files={"model": model_file}), 201)
        ok(admin.put(PRODUCTION, json={"version": 1}))

        def batch(chosen):
            return ok(admin.post("/phenotype/batch", json={"patients": chosen}))["results"]

        def reordered(patient):
            items = list(patient["counts"].items())
            return patient | {"counts": dict(shuffler.sample(items, len(items)))}

        whole = batch(patients)
        shuffled = batch([reordered(patients[row]) for row in order])
        alone = [ok(service.score(**reordered(patients[row]))) for row in order[:30]]
    np.testing.assert_allclose(figures(whole), by_library, rtol=0, atol=1e-6)
    np.testing.assert_allclose(figures(shuffled), by_library[order], rtol=0, atol=1e-6)
    np.testing.assert_allclose(figures(alone), by_library[order[:30]], rtol=0, atol=1e-6)
