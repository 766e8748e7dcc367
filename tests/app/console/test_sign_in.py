import re
from datetime import timedelta

import pytest
from fastapi.routing import iter_route_contexts

from app.console.cookies import COOKIE
from app.store import keys, sessions
from tests.app.console.support import CARD, console, text_of, visit
from tests.harness.processes import wait_until

BROWSER = {"Accept": "text/html"}


def routes(service, method):
    return [
        re.sub(r"\{\w+\}", "1", route.path.replace("{name}", "heart-failure"))
        for route in iter_route_contexts(service.app.routes)
        if route.path.startswith("/console") and method in (route.methods or ())
    ]


def test_every_page_except_sign_in_needs_a_session(site):
    with visit(site, cookies={COOKIE: "made-up"}) as anonymous:
        for method in ("GET", "POST"):
            paths = routes(site, method)
            assert len(paths) > 8
            opened = [path for path in paths if anonymous.request(method, path).status_code != 401]
            assert opened == ["/console/sign-in"]


@pytest.mark.parametrize("forgery", ["no token", "another's token", "another site"])
def test_a_form_is_accepted_only_from_the_console(site, forgery):
    with visit(site) as other:
        request = {
            "no token": {"data": {"replaces": "1"}},
            "another's token": {"data": {"form_token": other.form_token()}},
            "another site": {
                "data": {"form_token": site.visitor.form_token()},
                "headers": {"Sec-Fetch-Site": "same-site"},
            },
        }[forgery]
    before = site.audit()
    for path in routes(site, "POST"):
        assert "Nothing was changed" in text_of(site.visitor.post(path, **request), 403)
    assert site.audit() == before


def test_a_wrong_key_and_a_scorers_key_are_rejected_with_a_message(site):
    scorer = site.deployment.create_key("ward", "scorer")
    with visit(site) as visitor:
        assert "unknown or revoked" in text_of(visitor.sign_in("score_wrong"), 401)
        rejection = visitor.sign_in(scorer)
        assert "admin role" in text_of(rejection, 403)
        assert scorer not in rejection.text
        assert visitor.sign_in("k" * 100_000).status_code == 413
        assert visitor.get("/console").status_code == 401


def test_the_cookie_is_new_private_and_of_no_use_to_the_api(site):
    key = site.deployment.admin_key
    with visit(site, headers={"Origin": "https://gateway.example"}) as visitor:
        before = visitor.get("/console/sign-in").cookies[COOKIE]
        visitor.headers["Cookie"] = f"{COOKIE}={before}"
        answer = visitor.sign_in(key)
        token, *attributes = answer.headers["set-cookie"].split("; ")
        assert set(attributes) == {"HttpOnly", "Path=/console", "SameSite=lax", "Secure"}
        assert not any(secret in token for secret in (before, key, keys.hash_key(key)))
        assert visitor.get("/console").status_code == 401
        assert visitor.get("/console", headers={"Cookie": token}).status_code == 200
        assert visitor.get("/models", headers={"Cookie": token}).status_code == 401


def test_signing_in_leads_back_to_the_page_and_never_out_of_the_console(site):
    key = site.deployment.admin_key
    with visit(site, headers=BROWSER, follow_redirects=True) as visitor:
        next_path = visitor.get(f"{CARD}?from=mail").url.params["next"]
        assert visitor.sign_in(key, next=next_path).url.raw_path.decode() == f"{CARD}?from=mail"
        visitor.follow_redirects = False
        for elsewhere in ("https://other.example", "//other.example", "/\r\nX: y", ".example"):
            location = visitor.sign_in(key, next=elsewhere).headers["location"]
            assert re.fullmatch(r"/console(/\S*)?", location)


def test_a_sign_in_holds_on_every_replica_until_sign_out_expiry_or_revocation(deployment):
    with console(deployment) as first, console(deployment) as second:

        def status(token):
            with visit(second, cookies={COOKIE: token}) as visitor:
                return visitor.get("/console").status_code

        token = first.visitor.cookies[COOKIE]
        assert status(token) == 200
        first.visitor.submit("/console/sign-out")
        assert status(token) == 401
        assert [entry["action"] for entry in first.audit()] == ["sign_out", "sign_in", "sign_in"]

        with deployment.database.write() as connection:
            key_hash = keys.hash_key(deployment.admin_key)
            expired = sessions.start(connection, key_hash, timedelta(seconds=-1), actor="admin")
        assert status(expired) == 401

        token = second.visitor.cookies[COOKIE]
        assert status(token) == 200
        with deployment.database.write() as connection:
            keys.revoke(connection, "admin")
        wait_until(lambda: status(token) == 401, "the sign-in to end with its key")
