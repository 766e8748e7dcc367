"""Each limit rejects a request promptly, on a real server that has little memory to spare."""

import gzip
import json
import socket
import sys
import zlib
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse

import psutil
import pytest

from tests.app.api.support import CONFIG, MODEL, PATIENT, form, install, ok, problem, replica
from tests.harness.processes import PATIENCE, wait_until
from tests.shared_data import unavailable

MIB = 2**20
SPARE_MEMORY = 400 * MIB
# Limits that are not named here keep their defaults.
LIMITS = {
    "max_upload_bytes": 40 * MIB,
    "max_decompressed_bytes": 8 * MIB,
    "max_codes": 3000,
    "max_rank": 10,
    "max_queued_jobs": 2,
    "max_in_flight": 3,
}


@pytest.fixture(scope="module")
def deployed(deploy, models):
    return install(deploy(**LIMITS), models[0])


@pytest.fixture(scope="module")
def running(deployed, table):
    if sys.platform != "linux":
        unavailable("only Linux can cap the memory of a running process")
    server = deployed.serve("--no-jobs")
    ok(server.admin.post("/inspect", **form(CONFIG, cohort=table)))  # starts the readers' threads
    process = psutil.Process(server.pid)
    cap = process.memory_info().data + SPARE_MEMORY
    process.rlimit(psutil.RLIMIT_DATA, (cap, cap))
    return server


@pytest.fixture
def server(running):
    yield running
    ok(running.admin.post("/phenotype", json=PATIENT))


@pytest.fixture(scope="module")
def gigabyte_of_digits():
    """As gzip: a header row, then one repeated block, which a full flush makes independent."""
    packer = zlib.compressobj(wbits=31)
    head = packer.compress(b"patient_id,label,a\n") + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(b"1,1,100\n" * (MIB // 8)) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + block * 1024


@contextmanager
def announced(url, path, key, length, content_type="application/json"):
    """A request whose body has been announced and is never sent."""
    with socket.create_connection((url.host, url.port), PATIENCE) as connection:
        connection.sendall(
            f"POST {path} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {key}\r\n"
            f"Content-Type: {content_type}\r\nContent-Length: {length}\r\n\r\n".encode()
        )
        yield connection


def answer_to(*request):
    with announced(*request) as connection, HTTPResponse(connection) as answer:
        answer.begin()
        return answer.status, json.load(answer)["detail"]


def test_callers_and_sizes_are_checked_before_the_body_is_sent(server, deployed):
    url, admin, multipart = (
        server.admin.base_url,
        deployed.admin_key,
        "multipart/form-data; boundary=b",
    )
    scorer = deployed.create_key("ward", "scorer")
    assert answer_to(url, "/train", "score_wrong", 1000, multipart)[0] == 401
    assert answer_to(url, "/train", scorer, 1000, multipart)[0] == 403
    for path, content_type, length, setting in [
        ("/phenotype", "application/json", 33 * MIB, "SCORE_MAX_BODY_BYTES"),
        ("/phenotype", multipart, 33 * MIB, "SCORE_MAX_BODY_BYTES"),
        ("/train", multipart, 41 * MIB, "SCORE_MAX_UPLOAD_BYTES"),
    ]:
        status, detail = answer_to(url, path, admin, length, content_type)
        assert (status, setting in detail) == (413, True)


@pytest.mark.parametrize(
    ("path", "setting"), [("/phenotype", "MAX_BODY_BYTES"), ("/datasets", "MAX_UPLOAD_BYTES")]
)
def test_a_body_of_unstated_length_is_cut_off(server, deployed, path, setting):
    def chunks():
        yield b'--b\r\nContent-Disposition: form-data; name="cohort"; filename="a"\r\n\r\n'
        yield from [b" " * MIB] * (SPARE_MEMORY // MIB + 50)

    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    assert (
        setting
        in problem(server.admin.post(path, content=chunks(), headers=headers), 413)["detail"]
    )
    assert not list(deployed.temporary.iterdir())


def test_an_upload_may_be_larger_than_a_json_body(server):
    stored = ok(server.admin.post("/datasets", **form(cohort=b" " * 33 * MIB)), 201)
    assert stored["files"]["cohort"]["size"] == 33 * MIB


def test_a_body_that_decompresses_past_the_limit_is_refused(server, gigabyte_of_digits):
    headers = {"Content-Encoding": "gzip"}
    problem(server.admin.post("/phenotype", content=gigabyte_of_digits, headers=headers), 413)
    refusal = problem(server.admin.post("/inspect", **form(cohort=gigabyte_of_digits)), 413)
    assert "decompressed" in refusal["detail"]


@pytest.mark.parametrize("path", ["/phenotype", "/phenotype/batch", f"/v2/models/{MODEL}/infer"])
@pytest.mark.parametrize("depth", [65, 10_000_000])
def test_deep_json_is_refused(server, path, depth):
    answer = server.admin.post(path, content=b"[" * depth + b"]" * depth)
    assert "SCORE_MAX_JSON_DEPTH" in problem(answer, 422)["detail"]


def test_brackets_inside_text_are_not_nesting(server):
    counts = {'\\"[{' * 100 + "\\": 1, "[" * 100: 1}
    answer = server.admin.post("/phenotype", json=PATIENT | {"counts": counts})
    assert ok(answer)["unknown_codes"] == list(counts)


@pytest.mark.parametrize(
    ("element", "count", "words"),
    [
        (b"{}", 10_001, "SCORE_MAX_BATCH"),
        (b"{}", 10_000_000, "objects"),
        (b'"ab"', 6_000_000, "MAX_BATCH"),
    ],
)
def test_a_long_batch_is_refused(server, element, count, words):
    body = b'{"patients":[' + (element + b",") * (count - 1) + element + b"]}"
    assert words in problem(server.admin.post("/phenotype/batch", content=body), 413)["detail"]


def test_fewer_patients_may_be_explained_than_scored(server):
    batch = {"patients": [PATIENT] * 101, "explain": True}
    assert "100" in problem(server.admin.post("/phenotype/batch", json=batch), 413)["detail"]


def test_a_patient_with_too_many_codes_or_fields_is_refused(server):
    many = {f"C{number}": 1 for number in range(100_000)}
    for patient, status in [
        (PATIENT | {"counts": many}, 413),
        (PATIENT | {"covariates": many}, 422),
        (PATIENT | many, 422),
    ]:
        assert len(problem(server.admin.post("/phenotype", json=patient), status)["detail"]) < 2000


@pytest.mark.parametrize("shape", [[2**31 - 1, 0], [0, 2**31 - 1], [10_000, 3000]])
def test_an_oversized_tensor_is_refused(server, shape):
    size = shape[0] * shape[1]
    tensor = {"name": "counts", "datatype": "UINT8", "shape": shape}
    head = json.dumps({"inputs": [tensor | {"parameters": {"binary_data_size": size}}]}).encode()
    headers = {"Inference-Header-Content-Length": str(len(head)), "Content-Encoding": "gzip"}
    body = gzip.compress(head + b"\1" * size, 1)
    problem(server.admin.post(f"/v2/models/{MODEL}/infer", content=body, headers=headers), 413)


def test_too_many_codes_too_high_a_rank_and_too_long_a_config_are_refused(server, table):
    wide = table.head(8).with_columns(**{f"NEW:{number}": 1 for number in range(3001)})
    refusal = problem(server.admin.post("/inspect", **form(CONFIG, cohort=wide)), 413)
    assert "3,000 distinct codes (SCORE_MAX_CODES)" in refusal["detail"]
    refusal = problem(server.admin.post("/train", **form({"rank": 11}, cohort=table)), 422)
    assert refusal["field"] == "config.rank"
    problem(server.admin.post("/train", **form({"ignore": ["a" * MIB]}, cohort=table)), 422)


def test_a_full_queue_refuses_before_the_upload(server, deployed, table):
    jobs = [ok(server.admin.post("/train", **form(cohort=table)), 202) for _ in range(2)]
    request = (
        server.admin.base_url,
        "/train",
        deployed.admin_key,
        MIB,
        "multipart/form-data; boundary=b",
    )
    status, detail = answer_to(*request)
    assert (status, "SCORE_MAX_QUEUED_JOBS" in detail) == (429, True)
    ok(server.admin.post(f"/jobs/{jobs[0]['job_id']}/cancel"))
    ok(server.admin.post("/train", **form(cohort=table)), 202)


def test_at_the_concurrency_limit_callers_get_429_and_probes_pass(server, deployed):
    with ExitStack() as held:

        def hold_one_more():
            request = server.admin.base_url, "/phenotype", deployed.admin_key, 10
            held.enter_context(announced(*request))
            answer = server.admin.get("/v2")
            return answer if answer.status_code != 200 else None

        refusal = wait_until(hold_one_more, timeout=20)
        assert "SCORE_MAX_IN_FLIGHT" in problem(refusal, 429)["detail"]
        assert "Retry-After" in refusal.headers
        ok(server.client().get("/health/ready"))
    wait_until(lambda: server.admin.get("/v2").status_code == 200)


def test_a_stalled_body_releases_its_request_slot(deployed, monkeypatch):
    monkeypatch.setattr("app.web.request_bodies.STALL_SECONDS", 0.1)
    with replica(deployed) as service:
        assert answer_to(service.admin.base_url, "/phenotype", deployed.admin_key, 10)[0] == 408


def test_a_response_without_a_body_is_sent_promptly(server, deployed):
    url = server.admin.base_url
    with socket.create_connection((url.host, url.port), PATIENCE) as connection:
        connection.sendall(
            f"POST /phenotype HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {deployed.admin_key}"
            "\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n".encode()
        )
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    for headers in ({}, {"Connection": "close"}):
        assert server.admin.head("/nowhere", headers=headers).status_code == 404
