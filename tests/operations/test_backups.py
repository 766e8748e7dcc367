"""A restored backup, and the data stored by an earlier release, still give the same scores."""

import gzip
import json
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from app.store.tables import metadata
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.fixtures.make_release import RELEASES
from tests.harness.cohorts import gammas
from tests.operations.helpers import install, library_gammas

each_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)


def expected_of(release):
    return json.loads((release / "expected.json").read_text())


def restored(release, backend, request, folder):
    if backend == "postgres":
        return request.getfixturevalue("postgres").restore(release / "postgres.dump")
    (folder / "score.db").write_bytes(gzip.decompress((release / "score.db.gz").read_bytes()))
    return f"sqlite:///{folder}/score.db"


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
    deployment = new_deployment(database_url=restored(release, backend, request, tmp_path))
    expected = expected_of(release)
    deployment.admin_key = expected["key"]

    server = deployment.serve()

    scores = gammas(server.admin, expected["patients"])
    assert scores == pytest.approx(expected[backend]["gamma"], abs=1e-6)
    for path in ("", "/versions/1", "/versions/1/report", "/aliases/production/history"):
        server.admin.get(f"/models/{expected['model']}{path}").raise_for_status()
    job = server.wait_for_job(expected[backend]["queued_job"])
    assert (job["status"], job["version"]) == ("succeeded", 2)


def everything_in(url):
    engine = sa.create_engine(
        url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool
    )
    tables = sa.MetaData()
    tables.reflect(engine, only=lambda name, _: name in metadata.tables)
    with engine.connect() as connection:
        return {
            name: connection.execute(table.select().order_by(*table.primary_key)).mappings().all()
            for name, table in tables.tables.items()
        }


@each_release
@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_a_released_database_migrates_whole(release, backend, new_deployment, request, tmp_path):
    url = restored(release, backend, request, tmp_path)
    before = everything_in(url)

    assert new_deployment(database_url=url).run("migrate").returncode == 0

    after = everything_in(url)
    assert len(before["audit"]) > 3
    for name, rows in before.items():
        assert len(after[name]) == len(rows)
        assert all(
            dict(new) | dict(old) == dict(new) for old, new in zip(rows, after[name], strict=True)
        )


def test_a_cohort_copied_by_release_0_1_0_is_linked_to_its_parent(
    new_deployment, request, tmp_path
):
    url = restored(RELEASES / "0.1.0", "sqlite", request, tmp_path)
    original, copy = (row["id"] for row in everything_in(url)["datasets"])
    with closing(sqlite3.connect(tmp_path / "score.db")) as connection, connection:
        named = "UPDATE jobs SET config = json_set(config, '$.dataset_id', ?) WHERE dataset_id = ?"
        connection.execute(named, [original, copy])

    assert new_deployment(database_url=url).run("migrate").returncode == 0

    assert [row["parent_id"] for row in everything_in(url)["datasets"]] == [None, original]
