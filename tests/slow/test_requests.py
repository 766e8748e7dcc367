"""Send every route its documented examples, each with a few random changes."""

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
# Uploads start a process or store a file, so they get fewer requests.
UPLOAD_WEIGHT = 0.003
UNUSUAL_VALUES = [
    *(None, True, False, 0, -1, 1.5, 2**63, 10**400, 1e308, -1e-320),
    *("", " ", "0", "3", "NaN", "production", "\0", "\ud800", "é" * 600, "a\nb"),
    *("../..", "%", "'; --", "<b>", "=1+1", "#a", "urn:x", "Patient/x"),
    *("0000", "0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00"),
    *("2024-02-30", "2024-01-01T99:99:99Z"),
    *([], {}, [[]], [None], [{}], {"": None}, {"reference": 1}, {"coding": [None, {"code": "x"}]}),
]


def mutate(value, rng):
    """Return a copy of the value with one part replaced, removed or added."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.08:
        return rng.choice(UNUSUAL_VALUES)
    copy, chance = value.copy(), rng.random()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance < 0.08:
        del copy[key]
    elif chance < 0.16 and isinstance(copy, list):
        copy.append(copy[key])
    elif chance < 0.16:
        copy[str(rng.choice(UNUSUAL_VALUES))] = copy[key]
    else:
        copy[key] = mutate(copy[key], rng)
    return copy


def mutate_bytes(data, rng):
    at = rng.randrange(len(data) + 1)
    return (
        data[:at]
        + rng.choice([b"", b'"', b"\xff", b",", b"\n", b"\0", b"-"])
        + data[at + rng.choice([0, 1, 9, 10**9]) :]
    )


def generate_request(method, path, operation, valid_inputs, rng):
    """Return a request's URL, body and media type."""

    def text(value):
        return str(rng.choice(UNUSUAL_VALUES) if rng.random() < 0.12 else value).encode(
            errors="surrogatepass"
        )

    query = {}
    for parameter in operation.get("parameters", ()):
        name = parameter["name"]
        valid_value = (
            valid_inputs.get(name)
            or parameter["schema"].get("examples", [rng.choice(UNUSUAL_VALUES)])[0]
        )
        if parameter["in"] == "path":
            path = path.replace(f"{{{name}}}", quote(text(valid_value), safe=""))
        elif parameter["in"] == "query" and rng.random() < 0.4:
            query[name] = text(valid_value)
    url = f"{path}?{urlencode(query)}"
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        if "example" in content:
            body = rng.choice([content["example"], *valid_inputs.get(path, ())])
            for _ in range(rng.randrange(3)):
                body = mutate(body, rng)
            data = json.dumps(body).encode()
            return url, mutate_bytes(data, rng) if rng.random() < 0.1 else data, media_type
        parts = content["schema"]["properties"]
        files = {
            part: mutate_bytes(file, rng)
            for part, file in valid_inputs["files"].items()
            if part in parts
        }
        if "config" in parts:
            config = json.loads(parts["config"]["examples"][0])
            files["config"] = json.dumps(
                mutate(config, rng) if rng.random() < 0.5 else config
            ).encode()
        request = httpx.Request(method, "http://unused", files=files)
        return url, request.read(), request.headers["Content-Type"]
    return url, None, "application/json"


def route_weight(method, path, operation):
    body = str(operation.get("requestBody", ""))
    if "multipart" in body or (method == "POST" and path.startswith("/rounds")):
        return UPLOAD_WEIGHT
    return 4 if body and method == "POST" else 0.2


@pytest.mark.timeout(3600)
def test_no_request_gets_a_500(postgres_deployment, cohort, models):
    install(postgres_deployment, models)
    server, rng = postgres_deployment.serve("--no-jobs", log_level="warning"), random.Random(0)
    bundle_variants = (
        {"utc", "components", "references"},
        {"nested", "merged", "unasserted", "problem list", "fills"},
    )
    valid_inputs = {
        "files": {"cohort": cohort.path.read_bytes(), "model": models[0].to_bytes()},
        "/phenotype/fhir": [
            clinic.as_bundle(clinic.people(1, seed=0)[0], variant) for variant in bundle_variants
        ],
        "job_id": server.submit(cohort.path),
        "alias": "trial",
    }
    dataset_id = server.admin.post(
        "/datasets", files={"cohort": valid_inputs["files"]["cohort"]}
    ).json()["id"]
    review_round = server.admin.post(
        "/rounds", json=EXAMPLE_ROUND | {"dataset_id": dataset_id, "reviewers": ["admin"]}
    )
    valid_inputs["round_id"] = review_round.json()["id"]
    valid_inputs["files"]["worksheet"] = server.admin.get(
        f"/rounds/{valid_inputs['round_id']}/worksheet"
    ).content
    paths = server.admin.get("/openapi.json").json()["paths"]
    routes = [
        (method.upper(), path, operation)
        for path in paths
        for method, operation in paths[path].items()
    ]
    weights = [route_weight(*route) for route in routes]
    statuses, reached, failures = Counter(), set(), []
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=120)
    for method, path, operation in [
        *routes,
        *rng.choices(routes, weights, k=REQUESTS - len(routes)),
    ]:
        url, body, media_type = generate_request(method, path, operation, valid_inputs, rng)
        headers = {
            "Authorization": f"Bearer {postgres_deployment.admin_key}",
            "Content-Type": media_type,
        }
        connection.request(method, url, body, headers)
        response = connection.getresponse()
        response.read()
        statuses[response.status] += 1
        if method == "DELETE" and url.endswith("/aliases/production?"):  # scoring needs it back
            server.admin.put(url, json={"version": 1})
        if response.status < 300:
            reached.add((method, path))
        if response.status >= 500:
            failures.append((method, url[:200], response.headers["X-Request-ID"]))
    print(
        f"\n{len(reached)} of {len(routes)} routes also succeeded; by status "
        f"{dict(sorted(statuses.items()))}"
    )
    assert not failures, (failures[:10], server.log()[:6000])
    assert statuses[404] < 0.2 * REQUESTS
    assert len(reached) > 0.8 * len(routes)
