import json
import re

from tests.app.api.test_access import route_table
from tests.app.console.support import console, text_of, visit
from tests.harness.gateway import AUDIENCE, ISSUER, RSA_KEY, published, token

PUBLIC_ROUTES = {
    "GET /console/sign-in",
    "POST /console/sign-in",
    "GET /console/static",
    "POST /console/sign-out",
}
REVIEWER_ROUTES = {
    "GET /console",  # redirects to /console/reviews
    "GET /console/",
    "GET /console/reviews",
    "GET /console/reviews/{round_id}",
    "GET /console/reviews/{round_id}/charts/{number}",
    "POST /console/reviews/{round_id}/charts/{number}",
}


def test_a_reviewer_opens_no_other_page(site):
    pages = {route for route in route_table(site.app) if " /console" in route} - PUBLIC_ROUTES
    with visit(site) as reviewer:
        reviewer.sign_in(site.deployment.create_key("ana", "reviewer"))
        form = {"form_token": reviewer.form_token()}
        assert reviewer.get("/console").headers["location"] == "/console/reviews"

        def is_forbidden(route):
            method, template = route.split()
            path = re.sub(r"\{\w+\}", "1", template.replace("{name}", "heart-failure"))
            return reviewer.request(method, path, data=form).status_code == 403

        assert set(filter(is_forbidden, pages)) == pages - REVIEWER_ROUTES
        assert len(pages) > 40


def test_the_gateways_token_opens_the_console_by_its_role(sqlite_deployment, tmp_path):
    (tmp_path / "keys").write_text(json.dumps({"keys": [published(RSA_KEY, "first")]}))
    gateway = {
        "jwt_issuer": ISSUER,
        "jwt_audience": AUDIENCE,
        "jwt_jwks_url": str(tmp_path / "keys"),
    }
    with (
        console(sqlite_deployment, **gateway) as service,
        visit(service, headers=token(sub="ana", roles=["reviewer"])) as reviewer,
    ):
        assert "assigns them to jwt:ana" in text_of(reviewer.get("/console/reviews"))
        assert reviewer.get("/console/jobs").status_code == 403
        assert reviewer.get("/console/reviews", headers=token(roles=["scorer"])).status_code == 403
        assert reviewer.get("/console/jobs", headers=token(roles=["admin"])).status_code == 200
        chart = "/console/reviews/none/charts/1"
        assert reviewer.post(chart, data={"answer": "yes"}).status_code == 403  # with no form token
        assert reviewer.submit(chart, answer="yes").status_code == 404
