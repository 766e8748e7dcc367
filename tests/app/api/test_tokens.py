import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.app.api.support import PATIENT, install, ok, problem, replica
from tests.harness.gateway import AUDIENCE, EC_KEY, ISSUER, RSA_KEY, UNTRUSTED_KEY, published, token
from tests.harness.processes import wait_until


class KeySetHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.fetches += 1
        self.send_response(200 if self.server.keys else 500)
        self.end_headers()
        self.wfile.write(json.dumps({"keys": self.server.keys}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway():
    with ThreadingHTTPServer(("127.0.0.1", 0), KeySetHandler) as server:
        server.keys, server.fetches = [published(RSA_KEY, "first")], 0
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def behind_gateway(gateway, sqlite_deployment):
    url = f"http://127.0.0.1:{gateway.server_port}/keys"
    settings = {"jwt_issuer": ISSUER, "jwt_audience": AUDIENCE, "jwt_jwks_url": url}
    with replica(sqlite_deployment, **settings) as service:
        yield lambda headers: service.admin.get("/v2", headers=headers).status_code


@pytest.fixture(scope="module")
def deployed(deploy, models, tmp_path_factory):
    path = tmp_path_factory.mktemp("gateway") / "keys.json"
    keys = [{"kty": "unheard of"}, published(EC_KEY, "curve"), published(RSA_KEY, "first")]
    path.write_text(json.dumps({"keys": keys}))
    return install(
        deploy(jwt_issuer=ISSUER, jwt_audience=AUDIENCE, jwt_jwks_url=str(path)), models[0]
    )


@pytest.fixture(scope="module")
def service(deployed):
    with replica(deployed) as running:
        yield running


@pytest.mark.parametrize(
    "signing",
    [
        {},
        {"key_id": None},
        {"nonce": "n", "typ": "Bearer"},
        {"key": EC_KEY, "algorithm": "ES256", "key_id": "curve"},
    ],
)
def test_a_token_scores_and_is_audited_by_its_subject(service, signing):
    answer = service.admin.post("/phenotype", json=PATIENT, headers=token(**signing))
    ok(answer)
    (entry,) = service.audit(request_id=answer.headers["X-Request-ID"])
    assert entry["actor"] == "jwt:ehr"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"exp": time.time() - 60}, "expired"),
        ({"nbf": time.time() + 86_400}, "not valid yet"),
        ({"aud": "billing"}, "another audience"),
        ({"iss": "https://other.example"}, "another issuer"),
        ({"exp": None}, "lacks"),
        ({"sub": None}, "lacks"),
        ({"sub": ""}, "sub"),
        ({"key": None, "algorithm": "none"}, "allowed algorithm"),
        ({"key": "s" * 32, "algorithm": "HS256"}, "allowed algorithm"),
        ({"algorithm": "RS512"}, "allowed algorithm"),
        ({"key": UNTRUSTED_KEY}, "not signed by"),
        ({"key_id": "curve"}, "not signed by"),
        ({"nonce": "n"}, "ID token"),
        ({"at_hash": "h"}, "ID token"),
        ({"token_use": "id"}, "ID token"),
        ({"typ": "ID"}, "ID token"),
        ({"kind": "logout+jwt"}, "ID token"),
    ],
)
def test_a_bad_token_is_refused(service, changes, words):
    assert words in problem(service.admin.get("/models", headers=token(**changes)), 401)["detail"]


def test_a_token_that_worked_stops_when_it_expires(service, monkeypatch):
    monkeypatch.setattr("app.web.tokens.CLOCK_SKEW_SECONDS", 3600)
    lapsed = token(exp=time.time() - 60)
    ok(service.admin.get("/models", headers=lapsed))
    monkeypatch.undo()
    problem(service.admin.get("/models", headers=lapsed), 401)


@pytest.mark.parametrize(
    ("claim", "claims", "on_models", "on_jobs"),
    [
        ("roles", {"roles": ["scorer"]}, 200, 403),
        ("roles", {"roles": "admin"}, 200, 200),
        ("roles", {"roles": "not admin"}, 403, 403),
        ("roles", {"roles": None}, 403, 403),
        ("scope", {"scope": "openid admin"}, 200, 200),
        ("groups, roles", {"groups": ["admin"]}, 200, 200),
        (
            "access.score.example.roles",
            {"access": {"score.example": {"roles": ["admin"]}}},
            200,
            200,
        ),
        ("roles", {"roles": ["metrics"]}, 403, 403),
        ("realm.roles", {"realm": {"roles": ["admin"]}}, 200, 200),
        ("https://gateway.example/roles", {"https://gateway.example/roles": ["admin"]}, 200, 200),
    ],
)
def test_the_role_comes_from_the_configured_claim(deployed, claim, claims, on_models, on_jobs):
    with replica(deployed, jwt_role_claim=claim) as service:
        answers = [
            service.admin.get(path, headers=token(**claims)) for path in ("/models", "/jobs")
        ]
    assert [answer.status_code for answer in answers] == [on_models, on_jobs]


def test_a_token_has_every_role_in_its_claim(service):
    def statuses(*roles):
        headers = token(roles=roles)
        paths = "/models", "/reviews", "/metrics", "/jobs"
        return [service.admin.get(path, headers=headers).status_code for path in paths]

    assert statuses("scorer", "reviewer") == [200, 200, 403, 403]
    assert statuses("metrics", "reviewer") == [403, 200, 200, 403]


def test_keys_rotate_without_a_restart(gateway, behind_gateway):
    old, new = token(), token(EC_KEY, "ES256", "second")
    assert behind_gateway(old) == 200
    gateway.keys = [published(EC_KEY, "second")]
    assert behind_gateway(new) == 200
    assert behind_gateway(old) == 401


def test_known_keys_outlast_an_outage_of_the_gateway(gateway, behind_gateway):
    assert behind_gateway(token()) == 200
    gateway.keys = []
    assert behind_gateway(token(key_id="second")) == 503
    assert behind_gateway(token(sub="another")) == 200


def test_unknown_keys_cost_the_gateway_one_fetch_a_second(gateway, behind_gateway):
    strangers = [token(key_id=f"unknown-{number}") for number in range(20)]
    started, before = time.monotonic(), gateway.fetches
    with ThreadPoolExecutor(len(strangers)) as pool:
        assert set(pool.map(behind_gateway, strangers)) == {401}
    assert gateway.fetches - before <= 2 + (time.monotonic() - started)


def test_the_type_of_an_access_token_can_be_required(deployed):
    with replica(deployed, jwt_type="at+jwt") as service:
        problem(service.admin.get("/models", headers=token()), 401)
        ok(service.admin.get("/models", headers=token(kind="application/at+JWT")))


def test_keys_that_cannot_be_renewed_expire(gateway, sqlite_deployment):
    url = f"http://127.0.0.1:{gateway.server_port}/keys"
    settings = {"jwt_issuer": ISSUER, "jwt_audience": AUDIENCE, "jwt_jwks_url": url}
    with replica(sqlite_deployment, **settings, jwt_keys_max_age_seconds=2) as service:
        signed = token()
        ok(service.admin.get("/v2", headers=signed))
        gateway.keys = []
        wait_until(lambda: service.admin.get("/v2", headers=signed).status_code == 503, timeout=30)
