"""PostgreSQL roles with the minimum privileges."""

import gzip
import json
from datetime import UTC, datetime

import psycopg
import pytest

from app.store import audit, audit_search
from tests.harness.postgres import MIGRATOR, SERVER
from tests.harness.processes import free_port


def test_migrate_names_each_missing_grant_and_then_grants_the_rest(postgres, new_deployment):
    name = postgres.new_database().rpartition("/")[2]
    site = new_deployment(database_url=postgres.url(name, MIGRATOR))
    for grant in ("GRANT CREATE ON SCHEMA public", f"GRANT CREATE ON DATABASE {name}"):
        refused = site.run("migrate")
        assert (refused.returncode, grant in refused.stderr, "Traceback" in refused.stderr) == (
            1,
            True,
            False,
        )
        postgres.execute(f"{grant} TO {MIGRATOR}", name)
    serving = {"database_url": postgres.url(name, SERVER)}
    assert "--grant-to" in site.run("keys", "list", **serving).stderr
    assert "no role" in site.run("migrate", "--grant-to", "nobody").stderr
    assert site.run("migrate", "--grant-to", SERVER).returncode == 0
    assert site.run("keys", "list", **serving).returncode == 0


def test_the_serving_role_cannot_rewrite_history(postgres):
    changes = [
        "DELETE FROM {}",
        "TRUNCATE {} CASCADE",
        "UPDATE {} SET model = 'other'",
        "DROP TABLE {} CASCADE",
    ]
    with psycopg.connect(postgres.new_served_database(), autocommit=True) as connection:
        for statement in (
            change.format(table) for change in changes for table in ("audit", "model_versions")
        ):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute(statement)


def test_a_url_may_have_several_hosts(postgres, new_deployment, cohort):
    url = postgres.new_served_database().replace("@", f"@127.0.0.1:{free_port()},")
    job = new_deployment(database_url=url).serve().train(cohort.path, **cohort.config)
    assert job["status"] == "succeeded"


def test_the_audit_is_exported_and_then_pruned(deployment, tmp_path):
    with deployment.database.write() as connection:
        for year in (2019, 2020, 2021):
            audit.record(
                connection,
                audit.Entry(
                    "ehr", "score", patient_id=f"p{year}", at=datetime(year, 6, 1, tzinfo=UTC)
                ),
            )
    out, owner = tmp_path / "old.jsonl.gz", {}
    command = ("audit", "prune", "--before", "2021-01-01", "--out", out)
    if not deployment.database.is_sqlite:
        assert "may not delete" in deployment.run(*command).stderr
        owner["database_url"] = deployment.settings.database_url.get_secret_value().replace(
            SERVER, MIGRATOR
        )

    assert deployment.run(*command, **owner).returncode == 0

    exported = [json.loads(line) for line in gzip.decompress(out.read_bytes()).splitlines()]
    assert ([row["patient_id"] for row in exported], out.stat().st_mode & 0o777) == (
        ["p2019", "p2020"],
        0o600,
    )
    with deployment.database.read() as connection:
        pruning, kept = audit_search.search(connection)
    assert (pruning.action, pruning.detail["rows"], kept.patient_id) == ("audit.prune", 2, "p2021")
    assert "exists" in deployment.run(*command, **owner).stderr
    assert len(gzip.decompress(out.read_bytes()).splitlines()) == 2
