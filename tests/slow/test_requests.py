"""Generated requests to every route: the documented examples, each spoilt in a few places."""

import http.client
import json
import os
import random
from collections import Counter
from urllib.parse import quote, urlencode

import httpx
import pytest

from app.api.routes.rounds import EXAMPLE_ROUND
from tests.operations.helpers import install
from tests.score_ehr.exports import clinic

REQUESTS = int(os.environ.get("SOAK_REQUESTS", 100_000))
# These start a process or store a file, so they get fewer.
UPLOAD_WEIGHT = 0.003
ODD = [
    *(None, True, False, 0, -1, 1.5, 2**63, 10**400, 1e308, -1e-320),
    *("", " ", "0", "3", "NaN", "production", "\0", "\ud800", "é" * 600, "a\nb"),
    *("../..", "%", "'; --", "<b>", "=1+1", "#a", "urn:x", "Patient/x"),
    *("0000", "0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00"),
    *("2024-02-30", "2024-01-01T99:99:99Z"),
    *([], {}, [[]], [None], [{}], {"": None}, {"reference": 1}, {"coding": [None, {"code": "x"}]}),
]


def spoil(value, rng):
    """With one part replaced, dropped or added."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.08:
        return rng.choice(ODD)
    copy, chance = value.copy(), rng.random()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance < 0.08:
        del copy[key]
    elif chance < 0.16 and isinstance(copy, list):
        copy.append(copy[key])
    elif chance < 0.16:
        copy[str(rng.choice(ODD))] = copy[key]
    else:
        copy[key] = spoil(copy[key], rng)
    return copy


def spoil_bytes(data, rng):
    at = rng.randrange(len(data) + 1)
    return (
        data[:at]
        + rng.choice([b"", b'"', b"\xff", b",", b"\n", b"\0", b"-"])
        + data[at + rng.choice([0, 1, 9, 10**9]) :]
    )


def generate(method, path, operation, known, rng):
    """The URL, the body and its type."""

    def text(value):
        return str(rng.choice(ODD) if rng.random() < 0.12 else value).encode(errors="surrogatepass")

    query = {}
    for parameter in operation.get("parameters", ()):
        name = parameter["name"]
        usual = known.get(name) or parameter["schema"].get("examples", [rng.choice(ODD)])[0]
        if parameter["in"] == "path":
            path = path.replace(f"{{{name}}}", quote(text(usual), safe=""))
        elif parameter["in"] == "query" and rng.random() < 0.4:
            query[name] = text(usual)
    url = f"{path}?{urlencode(query)}"
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        if "example" in content:
            body = rng.choice([content["example"], *known.get(path, ())])
            for _ in range(rng.randrange(3)):
                body = spoil(body, rng)
            data = json.dumps(body).encode()
            return url, spoil_bytes(data, rng) if rng.random() < 0.1 else data, media_type
        parts = content["schema"]["properties"]
        files = {
            part: spoil_bytes(file, rng) for part, file in known["files"].items() if part in parts
        }
        if "config" in parts:
            config = json.loads(parts["config"]["examples"][0])
            files["config"] = json.dumps(
                spoil(config, rng) if rng.random() < 0.5 else config
            ).encode()
        request = httpx.Request(method, "http://unused", files=files)
        return url, request.read(), request.headers["Content-Type"]
    return url, None, "application/json"


def weight_of(method, path, operation):
    body = str(operation.get("requestBody", ""))
    if "multipart" in body or (method == "POST" and path.startswith("/rounds")):
        return UPLOAD_WEIGHT
    return 4 if body and method == "POST" else 0.2


@pytest.mark.timeout(3600)
def test_no_request_gets_a_500(postgres_deployment, cohort, models):
    install(postgres_deployment, models)
    server, rng = postgres_deployment.serve("--no-jobs", log_level="warning"), random.Random(0)
    varied = (
        {"utc", "components", "references"},
        {"nested", "merged", "unasserted", "problem list", "fills"},
    )
    known = {
        "files": {"cohort": cohort.path.read_bytes(), "model": models[0].to_bytes()},
        "/phenotype/fhir": [clinic.as_bundle(clinic.people(1, seed=0)[0], each) for each in varied],
        "job_id": server.submit(cohort.path),
        "alias": "trial",
    }
    stored = server.admin.post("/datasets", files={"cohort": known["files"]["cohort"]}).json()["id"]
    drawn = server.admin.post(
        "/rounds", json=EXAMPLE_ROUND | {"dataset_id": stored, "reviewers": ["admin"]}
    )
    known["round_id"] = drawn.json()["id"]
    known["files"]["worksheet"] = server.admin.get(f"/rounds/{known['round_id']}/worksheet").content
    paths = server.admin.get("/openapi.json").json()["paths"]
    routes = [
        (method.upper(), path, each) for path in paths for method, each in paths[path].items()
    ]
    weights = [weight_of(*route) for route in routes]
    statuses, reached, failures = Counter(), set(), []
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=120)
    for method, path, operation in [
        *routes,
        *rng.choices(routes, weights, k=REQUESTS - len(routes)),
    ]:
        url, body, media_type = generate(method, path, operation, known, rng)
        headers = {
            "Authorization": f"Bearer {postgres_deployment.admin_key}",
            "Content-Type": media_type,
        }
        connection.request(method, url, body, headers)
        answer = connection.getresponse()
        answer.read()
        statuses[answer.status] += 1
        if method == "DELETE" and url.endswith("/aliases/production?"):  # scoring needs it back
            server.admin.put(url, json={"version": 1})
        reached |= {(method, path)} if answer.status < 300 else set()
        failures += [(method, url[:200], answer.headers["X-Request-ID"])] * (answer.status >= 500)
    print(
        f"\n{len(reached)} of {len(routes)} routes also succeeded; by status "
        f"{dict(sorted(statuses.items()))}"
    )
    assert not failures, (failures[:10], server.log()[:6000])
    assert statuses[404] < 0.2 * REQUESTS
    assert len(reached) > 0.8 * len(routes)
