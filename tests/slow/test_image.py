"""The built image migrates, trains and scores, on a read-only root and as a non-root user."""

import os
import subprocess

import pytest

from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.harness.cohorts import gammas
from tests.harness.deployment import Server
from tests.harness.processes import free_port
from tests.operations.helpers import library_gammas
from tests.score_ehr.sources.support import as_parquet, as_xlsx, rows_of
from tests.slow.containers import built_image


@pytest.mark.timeout(3600)
def test_the_image_migrates_trains_and_scores(postgres, sqlite_deployment, cohort):
    settings = {"SCORE_DATABASE_URL": postgres.new_database(), "SCORE_AUTO_MIGRATE": "false"}
    port = free_port()
    with built_image() as (size, inside):

        def run(*command):
            return subprocess.run(inside(command, settings), capture_output=True, text=True)

        assert run("id", "-u").stdout == "10001\n"
        assert "Read-only" in run("touch", "/var/tmp/file").stderr
        assert run("dask", "scheduler", "--help").returncode == 0
        assert (migrated := run("score-ehr", "migrate")).returncode == 0, migrated.stderr
        key = run("score-ehr", "keys", "create", "me", "--role", "admin").stdout.strip()
        serve = inside(["score-ehr", "serve", "--port", str(port), "--no-jobs"], settings)
        api = sqlite_deployment.start(serve, os.environ, Server, port=port, admin_key=lambda: key)
        worker = sqlite_deployment.start(inside(["score-ehr", "worker"], settings), os.environ)

        job = api.wait_until_ready().train(cohort.path, **cohort.config, promote=True)

        assert job["status"] == "succeeded", (job, worker.log())
        model = PhenotypeModel.from_bytes(
            api.admin.get("/models/heart-failure/versions/1/export").content
        )
        assert gammas(api.admin, cohort.patients) == pytest.approx(
            library_gammas(model, cohort.patients), abs=1e-6
        )
        for save in (as_parquet, as_xlsx):  # the image leaves out parts of their libraries
            response = api.admin.post(
                "/inspect", files={"cohort": save(rows_of(cohort.path.read_text()))}
            )
            assert response.json()["codes"]
        assert api.admin.get("/console/sign-in").is_success
        assert (api.stop(), worker.stop()) == (0, 0)
    print(f"\nthe image holds {size / 1e9:.2f} GB")
