"""Request ids, unforeseen failures, the path prefix and readiness."""

import pytest

from app.logs import JsonFormatter
from tests.app.api.support import PATIENT, form, install, ok, problem, replica


def test_an_invalid_request_id_is_replaced_and_responses_are_not_cached(service):
    answer = service.admin.get("/nowhere", headers={"X-Request-ID": "<b>" * 9})
    assert problem(answer, 404)["request_id"] == answer.headers["X-Request-ID"]
    assert answer.headers["X-Request-ID"].isalnum()
    assert service.score().headers["Cache-Control"] == "no-store"


def test_a_wrong_method_gets_a_problem_document(service):
    answer = service.admin.get("/phenotype")
    problem(answer, 405)
    assert answer.headers["Allow"] == "POST"


def test_an_unforeseen_failure_is_logged_without_its_message(sqlite_deployment, caplog):
    def add_failing_route(app):
        @app.get("/failing")
        def failing():
            raise KeyError("MRN-0042")

    with replica(sqlite_deployment, extend=add_failing_route) as service:
        answer = service.admin.get("/failing")
    problem(answer, 500)
    (line,) = (JsonFormatter().format(each) for each in caplog.records if each.exc_info)
    assert "KeyError" in line
    assert "MRN-0042" not in line + answer.text


@pytest.mark.parametrize("sent", ["/ehr/score", ""], ids=["passed on", "stripped"])
def test_behind_a_path_prefix(sqlite_deployment, models, table, sent):
    with replica(install(sqlite_deployment, models[0]), path_prefix="/ehr/score") as service:
        admin, nobody = service.admin, {"Authorization": ""}
        ok(admin.post(f"{sent}/phenotype", json=PATIENT))
        problem(admin.get(f"{sent}/models", headers=nobody), 401)
        ok(admin.get(f"{sent}/health/ready", headers=nobody))
        location = admin.post(f"{sent}/train", **form(cohort=table)).headers["Location"]
        assert location.startswith("/ehr/score/jobs/")
        ok(admin.get(location))
        assert ok(admin.get(f"{sent}/openapi.json"))["servers"] == [{"url": "/ehr/score"}]
        assert "/ehr/score/docs/assets/swagger-ui.css" in admin.get(f"{sent}/docs").text
        assert admin.get(f"{sent}/docs/assets/swagger-ui.css", headers=nobody).status_code == 200


def test_a_replica_is_not_ready_once_the_database_is_newer_than_it(fresh):
    assert ok(fresh.admin.get("/health/ready")) == {"status": "ready"}
    fresh.deployment.as_owner("UPDATE alembic_version SET version_num = 'future'")
    assert "newer" in problem(fresh.admin.get("/health/ready"), 503)["detail"]
    problem(fresh.admin.get("/v2/health/ready"), 503)
    ok(fresh.admin.get("/health/live"))
