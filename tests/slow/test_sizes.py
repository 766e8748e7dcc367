"""The service at sizes that take minutes to set up."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import psutil
import pytest

from tests.harness import audit_plans

pytestmark = pytest.mark.timeout(1800)
EVENTS, AUDIT_ROWS = 30_000_000, 2_000_000


def test_inspecting_a_large_file_leaves_the_api_small(sqlite_deployment, tmp_path):
    codes = pl.Series([f"C{number}" for number in range(1000)], dtype=pl.Categorical)
    code_indices = np.random.default_rng(0).integers(1000, size=EVENTS)
    events = pl.DataFrame(
        {"patient_id": np.arange(EVENTS) // 100, "code": codes.gather(code_indices)}
    )
    events.write_parquet(tmp_path / "events.parquet")

    def inspect(server):
        api = psutil.Process(server.pid)
        before = peak = api.memory_info().rss
        with ThreadPoolExecutor(1) as pool, (tmp_path / "events.parquet").open("rb") as file:
            response = pool.submit(server.admin.post, "/inspect", files={"cohort": file})
            while not response.done():
                peak = max(peak, api.memory_info().rss)
                time.sleep(0.01)
        return response.result(), (peak - before) / 2**20

    response, growth_mib = inspect(sqlite_deployment.serve("--no-jobs"))
    print(f"\nthe API grew by {growth_mib:.0f} MiB")
    assert sum(code["total"] for code in response.json()["codes"]) == EVENTS
    assert growth_mib < 150
    limited = sqlite_deployment.serve("--no-jobs", job_memory_bytes="600MiB")
    assert inspect(limited)[0].status_code == 413
    assert limited.admin.post("/inspect", files={"cohort": b"id,a\n1,1\n"}).status_code == 200


def test_each_filter_of_a_large_audit_uses_its_index(empty_deployment):
    with empty_deployment.database.write() as connection:
        audit_plans.fill(connection, AUDIT_ROWS)
    slowest = 0
    with empty_deployment.database.read() as connection:
        for name, value in audit_plans.filters(AUDIT_ROWS).items():
            started = time.perf_counter()
            entries, plan = audit_plans.search_with_plan(connection, **{name: value})
            slowest = max(slowest, time.perf_counter() - started)
            assert entries
            assert audit_plans.index_for(name) in plan
    print(f"\nthe slowest search took {1000 * slowest:.0f} ms")
