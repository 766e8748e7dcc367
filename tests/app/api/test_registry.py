import time

import pytest
import sqlalchemy as sa

from app.store import registry
from tests.app.api.support import MODEL, PRODUCTION, VERSION_1, install, ok, problem, replica
from tests.harness.processes import wait_until


def test_models_and_versions_are_listed_and_described(fresh, models):
    admin = fresh.admin
    listed = {"name": MODEL, "versions": [1, 2], "aliases": {"production": 1}}
    assert ok(admin.get("/models")) == {"models": [listed]}
    versions = ok(admin.get(f"/models/{MODEL}"))["versions"]
    assert [(each["version"], each["aliases"]) for each in versions] == [
        (1, ["production"]),
        (2, []),
    ]
    version = ok(admin.get(f"/models/{MODEL}/versions/production"))
    assert version == ok(admin.get(VERSION_1))
    assert version["inputs"] == models[0].expected_inputs()
    assert version["lineage"] == models[0].lineage
    assert version["config"]["rank"] == 4
    assert version["report"] == ok(admin.get(f"{VERSION_1}/report")) == models[0].report
    problem(admin.get("/models/asthma"), 404)


def test_promotion_and_rollback_take_effect_at_once_and_leave_a_history(fresh):
    for version, previous in [(2, 1), (1, 2)]:
        assert (
            ok(fresh.admin.put(PRODUCTION, json={"version": version}))["previous_version"]
            == previous
        )
        assert ok(fresh.score())["version"] == version
    moves = ok(fresh.admin.get(f"{PRODUCTION}/history"))["moves"]
    assert [(move["actor"], move["version"]) for move in moves] == [
        ("admin", 1),
        ("admin", 2),
        ("setup", 1),
    ]
    assert [each["version"] for each in fresh.audit(action="promote", actor="admin")] == [1, 2]


def test_another_replica_follows_an_alias_within_two_seconds(fresh, models):
    with replica(fresh.deployment) as other:
        assert ok(other.score())["version"] == 1
        ok(fresh.admin.put(PRODUCTION, json={"version": 2}))
        deadline = time.monotonic() + 2

        def version():
            answer = ok(other.score())
            assert len(answer["embedding"]) == models[answer["version"] - 1].rank
            return answer["version"]

        # Measured from when a request starts, so that a slow machine cannot fail the test.
        wait_until(lambda: time.monotonic() > deadline or version() == 2)
        assert version() == 2


@pytest.mark.parametrize(
    ("path", "body", "status", "field"),
    [
        (PRODUCTION, {"version": 3}, 404, "version"),
        (PRODUCTION, {"version": "2"}, 422, "version"),
        (PRODUCTION, {}, 422, "version"),
        (f"/models/{MODEL}/aliases/7", {"version": 1}, 422, "alias"),
        ("/models/asthma/aliases/production", {"version": 1}, 404, "model"),
    ],
)
def test_a_bad_alias_move_changes_nothing(service, path, body, status, field):
    assert problem(service.admin.put(path, json=body), status)["field"] == field
    assert ok(service.admin.get(f"/models/{MODEL}"))["aliases"] == {"production": 1}


def test_an_exported_version_is_imported_under_another_name(fresh, models):
    exported = fresh.admin.get(f"{VERSION_1}/export")
    assert exported.content == models[0].to_bytes()
    answer = fresh.admin.post("/models/copy/versions", files={"model": exported.content})
    assert ok(answer, 201) == {"model": "copy", "version": 1}
    assert ok(fresh.admin.get(answer.headers["Location"]))["aliases"] == []
    copied, original = (ok(fresh.score(model=name, version=1)) for name in ("copy", MODEL))
    assert copied["gamma"] == original["gamma"]
    actions = [(each["action"], each["model"]) for each in fresh.audit(actor="admin")]
    assert actions[-2:] == [("import", "copy"), ("export", MODEL)]


def test_a_damaged_model_file_is_not_imported(service, models):
    for files in ({"model": models[0].to_bytes()[:-40]}, {"model": b"text"}, {"config": b"{}"}):
        answer = service.admin.post("/models/copy/versions", files=files)
        assert problem(answer, 422)["field"] == "model"
    problem(service.admin.get("/models/copy"), 404)


def test_a_version_that_cannot_be_opened_is_not_promoted_and_can_be_rolled_back(fresh, models):
    database = fresh.deployment.database
    with database.write() as connection:
        description = registry.Description.of(models[0])
        registry.add_version(connection, MODEL, b"damaged", description, actor="setup")
    assert (
        "cannot be opened"
        in problem(fresh.admin.put(PRODUCTION, json={"version": 3}), 503)["detail"]
    )
    assert ok(fresh.score())["version"] == 1

    with database.write() as connection:
        registry.set_alias(connection, MODEL, "production", 3, actor="setup")
    wait_until(lambda: ok(fresh.admin.get("/health/ready"))["status"] == "degraded")
    ok(fresh.admin.put(PRODUCTION, json={"version": 2}))
    wait_until(lambda: ok(fresh.admin.get("/health/ready"))["status"] == "ready")


@pytest.mark.parametrize(("capacity", "reads"), [(16, 0), (1, 10)])
def test_scoring_reads_the_database_only_for_a_version_that_is_not_cached(
    sqlite_deployment, models, monkeypatch, capacity, reads
):
    for poll in (
        "web.authentication.KEY_REFRESH_SECONDS",
        "service.registry_cache.REFRESH_SECONDS",
        "service.drift_monitor.FLUSH_SECONDS",
    ):
        monkeypatch.setattr(f"app.{poll}", 3600)
    deployment = install(sqlite_deployment, *models)
    with replica(deployment, audit="log", max_cached_models=capacity) as service:
        ok(service.admin.put(PRODUCTION, json={"version": 2}))
        statements = []
        engine = service.app.state.services.database.engine
        sa.event.listen(engine, "before_cursor_execute", lambda *event: statements.append(event[2]))
        for version in (1, 2) * 5:
            assert ok(service.score(version=version))["version"] == version
        assert len(statements) == reads


def test_an_alias_can_be_deleted_and_its_history_stays(fresh):
    assert fresh.admin.delete(PRODUCTION).status_code == 204
    assert "no alias" in problem(fresh.score(), 404)["detail"]
    problem(fresh.admin.delete(PRODUCTION), 404)
    assert len(ok(fresh.admin.get(f"{PRODUCTION}/history"))["moves"]) == 1
    assert [entry["version"] for entry in fresh.audit(action="alias.delete")] == [1]
