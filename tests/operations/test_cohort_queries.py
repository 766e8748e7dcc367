"""A whole cohort is never read in the process that scores."""

import socket

import pytest

from tests.harness.cohorts import gammas
from tests.harness.processes import has_ended, wait_until
from tests.operations.helpers import install, job_process

VERSION = "/models/heart-failure/versions/1"


@pytest.mark.parametrize("limit", [{"job_memory_bytes": 20 * 2**20}, {"job_timeout_seconds": 0.01}])
def test_a_limit_fails_that_request_alone(sqlite_deployment, models, cohort, limit):
    install(sqlite_deployment, models)
    server = sqlite_deployment.serve("--no-jobs", fork_tasks=False, **limit)
    for path in (
        "/inspect",
        "/sample",
        *(f"{VERSION}/{name}" for name in ("evaluate", "suggest", "recalibrate")),
    ):
        answer = server.admin.post(path, files={"cohort": cohort.path.read_bytes()})
        assert answer.status_code == 413
        assert f"SCORE_{next(iter(limit)).upper()}" in answer.json()["detail"]
    assert len(gammas(server.admin, cohort.patients[:3])) == 3


def test_the_work_ends_when_the_caller_leaves(sqlite_deployment, cohort):
    server = sqlite_deployment.serve("--no-jobs", fork_tasks=False)
    request = server.admin.build_request(
        "POST", "/inspect", files={"cohort": cohort.path.read_bytes()}
    )
    with socket.create_connection((request.url.host, request.url.port)) as caller:
        head = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
        caller.sendall(f"POST /inspect HTTP/1.1\r\n{head}\r\n".encode() + request.read())
        process = job_process(server)
        process.suspend()
    wait_until(lambda: has_ended(process), "the process to be killed")
    wait_until(
        lambda: not list(sqlite_deployment.temporary.glob("score-ehr-work-*")), "its files to go"
    )


def test_a_file_past_a_limit_names_the_setting(sqlite_deployment, cohort):
    server = sqlite_deployment.serve("--no-jobs", max_rows=10)
    answer = server.admin.post("/inspect", files={"cohort": cohort.path.read_bytes()})
    assert (answer.status_code, "SCORE_MAX_ROWS" in answer.json()["detail"]) == (413, True)
