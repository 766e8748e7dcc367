"""Two replicas and their workers on one PostgreSQL."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.processes import wait_until
from tests.operations.helpers import install, library_gammas
from tests.operations.traffic import Traffic

ALIAS_MOVE_SECONDS = 2
REVOCATION_SECONDS = 5


@pytest.fixture(scope="module")
def site(deploy):
    return deploy("postgres", job_concurrency=4)


@pytest.fixture(scope="module")
def replicas(site, models):
    """Started together, on an empty database."""
    servers = [site.serve(wait=False) for _ in range(2)]
    for server in servers:
        server.wait_until_ready()
    install(site, models)
    for server in servers:
        wait_until(lambda server=server: server.admin.get("/models/heart-failure").is_success)
    return servers


def test_promotion_and_rollback_under_load_fail_no_request(site, replicas, cohort, models):
    clients = [replica.client(site.admin_key) for replica in replicas * 2]

    with Traffic(clients, cohort.patients) as traffic:
        traffic.wait_for(200)
        for replica, version in zip(replicas, (2, 1), strict=True):
            route = "/models/heart-failure/aliases/production"
            replica.admin.put(route, json={"version": version}).raise_for_status()
            due = time.monotonic() + ALIAS_MOVE_SECONDS

            def sent_since(due=due):
                return [answer for answer in traffic.answers if answer.sent_at > due]

            wait_until(lambda: len(sent_since()) >= 40, "traffic after the move")
            assert {answer.body.get("version") for answer in sent_since()} == {version}

    assert {answer.status for answer in traffic.answers} == {200}
    expected = {n: library_gammas(model, cohort.patients) for n, model in enumerate(models, 1)}
    assert expected[1] != pytest.approx(expected[2], abs=1e-3)
    traffic.assert_right(expected)


def test_a_revoked_key_stops_on_every_replica(site, replicas):
    key = site.create_key("ehr", "scorer")
    clients = [replica.client(key) for replica in replicas]
    assert [client.get("/models").status_code for client in clients] == [200, 200]

    assert site.run("keys", "revoke", "ehr").returncode == 0
    due = time.monotonic() + REVOCATION_SECONDS

    wait_until(
        lambda: time.monotonic() > due or all(c.get("/models").status_code == 401 for c in clients)
    )
    assert [client.get("/models").status_code for client in clients] == [401, 401]


def test_four_trainings_at_once_get_four_versions(replicas, cohort):
    def train(seed):
        return replicas[seed % 2].train(cohort.path, **config, seed=seed)

    config = cohort.config | {"model": "contended"}
    with ThreadPoolExecutor(4) as pool:
        jobs = list(pool.map(train, range(4)))

    assert [job["status"] for job in jobs] == ["succeeded"] * 4
    assert sorted(job["version"] for job in jobs) == list(range(1, 5))
    for seed, job in enumerate(jobs):
        stored = replicas[0].admin.get(f"/models/contended/versions/{job['version']}").json()
        assert stored["config"]["seed"] == seed
