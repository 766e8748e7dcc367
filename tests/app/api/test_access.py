import re
import time

import pytest
from fastapi import Request
from fastapi.responses import PlainTextResponse
from fastapi.routing import iter_route_contexts

from app.store import keys
from app.web.access_policies import PathPolicy, add_policy
from app.web.authentication import get_authenticator
from app.web.http_errors import unauthenticated
from tests.app.api.support import MODEL, VERSION_1, bearer, ok, problem, replica
from tests.harness.processes import wait_until

PUBLIC = {
    "GET /health/live",
    "GET /health/ready",
    "GET /v2/health/live",
    "GET /v2/health/ready",
    "GET /docs",
    "GET /docs/assets",
    "GET /openapi.json",
}
FOR_SCORERS = {
    "POST /phenotype",
    "POST /phenotype/batch",
    "POST /phenotype/fhir",
    "POST /phenotype/panel",
    "GET /models",
    "GET /models/{name}",
    "GET /models/{name}/versions/{version}",
    "GET /v2",
    "GET /v2/",
    "GET /v2/models/{name}",
    "GET /v2/models/{name}/ready",
    "POST /v2/models/{name}/infer",
    "GET /v2/models/{name}/versions/{version}",
    "GET /v2/models/{name}/versions/{version}/ready",
    "POST /v2/models/{name}/versions/{version}/infer",
}
FOR_REVIEWERS = {
    "GET /reviews",
    "GET /reviews/{round_id}",
    "GET /reviews/{round_id}/charts/{number}",
    "PUT /reviews/{round_id}/charts/{number}/answer",
}


def route_table(app):
    return {
        f"{method} {route.path}"
        for route in iter_route_contexts(app.routes)
        for method in route.methods or ["GET"]
    }


def call(client, route, headers):
    method, template = route.split()
    path = re.sub(r"\{\w+\}", "1", template.replace("{name}", MODEL).replace("{alias}", "a"))
    request = client.build_request(method, path)
    del request.headers["Authorization"]
    request.headers.update(headers)
    return client.send(request)


def refusing(service, status, headers):
    table = route_table(service.app)
    return {route for route in table if call(service.admin, route, headers).status_code == status}


def test_every_route_but_the_public_ones_needs_credentials_and_the_right_role(fresh):
    table = route_table(fresh.app)
    assert table > PUBLIC | FOR_SCORERS | {"POST /train", "GET /metrics", "GET /audit"}
    scorer = bearer(fresh.deployment.create_key("ward", "scorer"))
    assert refusing(fresh, 401, {}) == table - PUBLIC
    assert refusing(fresh, 401, bearer("score_wrong")) == table - PUBLIC
    assert refusing(fresh, 403, scorer) == table - PUBLIC - FOR_SCORERS
    prometheus = bearer(fresh.deployment.create_key("prometheus", "metrics"))
    assert refusing(fresh, 403, prometheus) == table - PUBLIC - {"GET /metrics"}
    reviewer = bearer(fresh.deployment.create_key("ana", "reviewer"))
    assert refusing(fresh, 403, reviewer) == table - PUBLIC - FOR_REVIEWERS
    assert refusing(fresh, 401, scorer) == set()
    assert refusing(fresh, 403, bearer(fresh.deployment.admin_key)) == set()


@pytest.mark.parametrize("header", ["", "Bearer", "Basic YTpi", "Bearer a.b.c", "Bearer score_"])
def test_a_malformed_credential_gets_a_challenge(service, header):
    answer = service.admin.get("/models", headers={"Authorization": header})
    assert problem(answer, 401)["field"] == "Authorization"
    assert answer.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize("path", ["/healthy", "/docsx", "/console", "/nowhere"])
def test_a_path_that_only_resembles_a_public_one_is_closed(service, path):
    problem(call(service.admin, f"GET {path}", {}), 401)
    problem(service.admin.get(path), 404)


def test_a_scorer_reads_a_versions_inputs_and_nothing_of_its_training(service):
    scorer = bearer(service.deployment.create_key("reader", "scorer"))
    version = ok(service.admin.get(VERSION_1, headers=scorer))
    assert "PheCode:428.2" in version["inputs"]["codes"]
    assert set(version) == {"model", "version", "aliases", "created_at", "inputs"}


def test_a_key_works_at_once_and_stops_on_every_replica_within_five_seconds(fresh):
    with replica(fresh.deployment) as other:
        key = bearer(fresh.deployment.create_key("ward", "scorer"))

        def statuses():
            return {each.admin.get("/v2", headers=key).status_code for each in (fresh, other)}

        assert statuses() == {200}
        with fresh.deployment.database.write() as connection:
            keys.revoke(connection, "ward")
        deadline = time.monotonic() + 5
        # Measured from when a request starts, so that a slow machine cannot fail the test.
        wait_until(lambda: time.monotonic() > deadline or statuses() == {401})
        assert statuses() == {401}


def test_a_path_policy_can_sign_callers_in_by_cookie(sqlite_deployment):
    async def from_cookie(request):
        if "key" not in request.cookies:
            raise unauthenticated("Sign in.")
        return await get_authenticator(request).from_key_hash(keys.hash_key(request.cookies["key"]))

    def as_text(request, refusal):
        return PlainTextResponse(refusal.detail, refusal.status_code)

    def add_pages(app):
        add_policy(app, PathPolicy("/pages", from_cookie, as_text))

        @app.get("/pages/me")
        def me(request: Request):
            return request.user.name

    with replica(sqlite_deployment, extend=add_pages) as service:
        cookie = {"Cookie": f"key={sqlite_deployment.admin_key}"}
        assert service.admin.get("/pages/me").text == "Sign in."
        assert ok(call(service.admin, "GET /pages/me", cookie)) == "admin"
        problem(call(service.admin, "GET /models", cookie), 401)
