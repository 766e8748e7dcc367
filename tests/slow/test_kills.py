"""Kill the API, the worker and PostgreSQL with SIGKILL at random times, under load."""

import json
import os
import random
import time
from collections import Counter
from contextlib import suppress

import httpx
import pytest

from app.store import audit_search, jobs, registry
from tests.harness.deployment import PROGRAM, Server
from tests.harness.postgres import PostgresCluster
from tests.operations.helpers import finished, install, library_gammas
from tests.operations.traffic import MAX_REQUESTS, Traffic

KILLS = int(os.environ.get("SOAK_KILLS", 30))
SEED = int(os.environ.get("SOAK_SEED", 0))
SETTINGS = {"database_timeout_seconds": 5, "job_lease_seconds": 4, "job_max_attempts": 1000}


@pytest.mark.timeout(3600)
def test_nothing_is_lost_and_no_answer_is_wrong(new_deployment, cohort, models):
    rng, kills, accepted = random.Random(SEED), Counter(), set()
    with PostgresCluster(durable=True) as postgres:
        site = new_deployment(postgres, **SETTINGS)
        install(site, models)
        api, worker = site.serve("--no-jobs"), site.worker()
        port = httpx.URL(api.url).port
        admin, *clients = (api.client(site.admin_key) for _ in range(3))
        with Traffic(clients, cohort.patients, pause=0.02) as traffic:
            for number in range(KILLS):
                traffic.wait_for(200, count=10)
                with suppress(httpx.TransportError):
                    answer = admin.post(
                        "/train",
                        files={"cohort": cohort.path.read_bytes()},
                        data={"config": json.dumps(cohort.config)},
                    )
                    if answer.status_code == 202:
                        accepted.add(answer.json()["job_id"])
                    admin.put(
                        "/models/heart-failure/aliases/production", json={"version": 1 + number % 2}
                    )
                time.sleep(rng.uniform(0, 5))
                kills[victim := rng.choice(["API", "worker", "database"])] += 1
                if victim == "database":
                    postgres.kill()
                    postgres.start()
                elif victim == "worker":
                    worker.kill()
                    worker = site.worker()
                else:
                    api.kill()
                    command = [PROGRAM, "serve", "--port", str(port), "--no-jobs"]
                    api = site.start(
                        command, site.environment(), Server, port=port, admin_key=None
                    ).wait_until_ready()
            traffic.wait_for(200, count=10)

        done = [finished(site, job_id) for job_id in accepted]
        with site.database.read() as connection:
            every_job = jobs.search(connection, limit=10 * KILLS)
            versions = registry.list_versions(connection, "heart-failure")
            audited = audit_search.search(connection, limit=3 * MAX_REQUESTS)
    assert len(accepted) > KILLS / 2
    assert {job.status for job in done} == {"succeeded"}
    assert sorted(filter(None, (v.job_id for v in versions))) == sorted(job.id for job in every_job)
    assert {e.detail["job_id"] for e in audited if e.action == "version.create"} == accepted
    statuses = Counter(answer.status for answer in traffic.answers)
    assert statuses.keys() <= {200, 503, None}
    traffic.assert_right(
        {n: library_gammas(model, cohort.patients) for n, model in enumerate(models, 1)}
    )
    served = {(a.patient_id, a.body["version"]) for a in traffic.answers if a.status == 200}
    assert served <= {(entry.patient_id, entry.version) for entry in audited}
    print(f"\nkills {dict(kills)}; {len(done)} jobs; answers by status {dict(statuses)}")
