"""A backup, and whatever an earlier release stored, gives the scores it gave then."""

import gzip
import json

import pytest

from score_ehr.model import PhenotypeModel
from tests.fixtures.make_release import RELEASES
from tests.harness.cohorts import gammas
from tests.operations.helpers import install, library_gammas

each_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)


def expected_of(release):
    return json.loads((release / "expected.json").read_text())


def test_a_restored_dump_gives_the_same_scores(postgres, new_deployment, cohort, models, tmp_path):
    url = postgres.new_database()
    original = new_deployment(database_url=url)
    install(original, models)
    before = gammas(original.serve("--no-jobs").admin, cohort.patients)

    postgres.dump(url, tmp_path / "backup")
    restored = new_deployment(database_url=postgres.restore(tmp_path / "backup"))

    client = restored.serve("--no-jobs", auto_migrate=False).client(original.admin_key)
    assert gammas(client, cohort.patients) == before


@each_release
def test_a_released_model_file_scores_as_it_did(release):
    expected = expected_of(release)

    model = PhenotypeModel.from_bytes((release / "model").read_bytes())

    scores = library_gammas(model, expected["patients"])
    assert scores == pytest.approx(expected["sqlite"]["gamma"], abs=1e-6)


@each_release
@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_a_released_database_scores_as_it_did_and_its_queued_job_runs(
    release, backend, new_deployment, request, tmp_path
):
    if backend == "sqlite":
        (tmp_path / "score.db").write_bytes(gzip.decompress((release / "score.db.gz").read_bytes()))
        deployment = new_deployment(data_dir=tmp_path)
    else:
        url = request.getfixturevalue("postgres").restore(release / "postgres.dump")
        deployment = new_deployment(database_url=url)
    expected = expected_of(release)
    deployment.admin_key = expected["key"]

    server = deployment.serve()

    scores = gammas(server.admin, expected["patients"])
    assert scores == pytest.approx(expected[backend]["gamma"], abs=1e-6)
    for path in ("", "/versions/1", "/versions/1/report", "/aliases/production/history"):
        server.admin.get(f"/models/{expected['model']}{path}").raise_for_status()
    job = server.wait_for_job(expected[backend]["queued_job"])
    assert (job["status"], job["version"]) == ("succeeded", 2)
