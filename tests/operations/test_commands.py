"""The serve, migrate and keys commands, run as an operator runs them."""

import json
import socket

import pytest

from app.store import audit_search
from tests.harness.processes import has_ended, wait_until
from tests.operations.helpers import job_process


def refusal(run):
    assert (run.returncode, run.stdout) == (1, "")
    assert "Traceback" not in run.stderr
    return " ".join(run.stderr.split())


def test_a_new_user_creates_a_key_and_serves(new_deployment, cohort):
    site = new_deployment(forked=False)
    created = site.run("keys", "create", "me", "--role", "admin", data_dir=None)
    assert (site.folder / ".score-data").is_dir()
    site.admin_key, newline = created.stdout[:-1], created.stdout[-1]
    assert (newline, created.stderr) == ("\n", "")
    server = site.serve(data_dir=None)

    server.submit(cohort.path, **cohort.config)
    computation = job_process(server)
    computation.suspend()

    assert server.stop() == 0
    assert has_ended(computation)
    assert len(server.events("job handed back")) >= 1
    lines = [json.loads(line) for line in server.log().splitlines()]
    assert {line["level"] for line in lines} == {"info"}
    assert site.admin_key not in server.log()


def test_keys_are_listed_without_secrets_and_audited(sqlite_deployment):
    site = sqlite_deployment
    secret = site.run("keys", "create", "ehr", "--role", "scorer").stdout.strip()
    assert "exists" in refusal(site.run("keys", "create", "ehr", "--role", "admin"))
    assert site.run("keys", "revoke", "ehr").returncode == 0

    listing = site.run("keys", "list").stdout

    _, row = listing.splitlines()
    assert row.split()[:2] == ["ehr", "scorer"]
    assert not row.endswith("-")
    assert secret not in listing
    with site.database.read() as connection:
        assert [e.action for e in audit_search.search(connection)] == ["key.revoke", "key.create"]


def test_an_unsafe_setting_is_named(sqlite_deployment):
    run = sqlite_deployment.run("migrate", jwt_algorithms="none", audt="log")

    assert "SCORE_JWT_ALGORITHMS: must be" in refusal(run)
    assert "Did you mean SCORE_AUDIT?" in refusal(run)


def test_an_unreachable_database_is_named_without_its_password(postgres, sqlite_deployment):
    url = postgres.url("postgres").replace(postgres.password, "hunter2")

    message = refusal(sqlite_deployment.run("keys", "list", database_url=url))

    assert "password authentication failed" in message
    assert "hunter2" not in message


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_a_newer_database_is_refused(sqlite_deployment, command):
    with sqlite_deployment.database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")

    assert "newer than this release" in refusal(sqlite_deployment.run(command))


def test_a_port_in_use_is_named(sqlite_deployment):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"127.0.0.1:{port}" in refusal(sqlite_deployment.run("serve", "--port", port))


@pytest.mark.parametrize(
    ("proxies", "client"), [(None, "127.0.0.1"), ("127.0.0.0/30", "127.0.0.9")]
)
def test_only_a_trusted_proxy_may_set_the_client_address(sqlite_deployment, proxies, client):
    server = sqlite_deployment.serve("--no-jobs", trusted_proxies=proxies)

    server.admin.get("/models", headers={"X-Forwarded-For": "127.0.0.9"})

    assert server.wait_for_event("request")["client"] == client


def test_serving_processes_share_metrics_and_end_with_their_parent(sqlite_deployment):
    server = sqlite_deployment.serve("--workers", "2", "--no-jobs")
    server.wait_for(lambda: len(server.events("Application startup complete.")) == 2, "both")
    for _ in range(30):
        server.admin.get("/models", headers={"Connection": "close"}).raise_for_status()

    def counted():
        lines = server.admin.get("/metrics", headers={"Connection": "close"}).text.splitlines()
        counts = [line for line in lines if "_seconds_count" in line and '"/models"' in line]
        return sum(float(line.split()[-1]) for line in counts)

    wait_until(lambda: counted() == 30, "the last request to be counted")
    assert [counted() for _ in range(6)] == [30] * 6

    children = server.descendants()
    server.kill()
    wait_until(lambda: all(map(has_ended, children)), "the serving processes to end")
