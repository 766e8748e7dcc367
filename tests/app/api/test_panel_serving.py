"""Storing, importing and serving the members of a panel, with no worker."""

import json

import pytest
import sqlalchemy as sa

import score_ehr
from app.jobs import store_results
from app.jobs.queue import JobQueue, Upload
from app.jobs.task_context import TaskContext
from app.jobs.workspace import Workspace
from app.store import datasets, jobs, leases, registry
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train_panel import train_panel_model
from tests.app.api.support import MODEL, PATIENT, form, install, ok, problem, replica

DEFINITIONS = {f"p{n:02d}": {"anchors": [f"PheCode:428.{n % 2 + 1}"]} for n in range(18)}


@pytest.fixture(scope="module")
def panel(cohort_file):
    config = TrainingConfig(covariates=["age"], ignore=["female", "utilization", "label"], rank=4)
    definitions = DEFINITIONS | {"bad": {"anchors": ["NOWHERE:1"]}}
    return train_panel_model(CohortFiles(cohort_file), config, definitions, threads=1)


def import_and_promote(service, panel):
    answer = service.admin.post("/models/p01/versions", **form(model=panel.to_bytes()))
    imported = ok(answer, 201)
    for member in imported["members"]:
        path = f"/models/{member['model']}/aliases/production"
        ok(service.admin.put(path, json={"version": member["version"]}))
    return imported


def test_imported_members_are_served_from_memory_with_one_shared_part(
    sqlite_deployment, panel, models, monkeypatch
):
    for poll in (
        "web.authentication.KEY_REFRESH_SECONDS",
        "service.registry_cache.REFRESH_SECONDS",
        "service.drift_monitor.FLUSH_SECONDS",
    ):
        monkeypatch.setattr(f"app.{poll}", 3600)
    with replica(install(sqlite_deployment, models[0]), audit="log") as service:
        imported = import_and_promote(service, panel)
        assert (imported["model"], len(imported["members"])) == ("p01", 18)
        services, statements = service.app.state.services, []
        ok(service.admin.post("/phenotype/panel", json=PATIENT))
        engine = services.database.engine
        sa.event.listen(engine, "before_cursor_execute", lambda *event: statements.append(event[2]))
        results = ok(service.admin.post("/phenotype/panel", json=PATIENT))["results"]
        assert [result["model"] for result in results] == [MODEL, *DEFINITIONS]
        assert statements == []
        loaded = [services.catalog._opened.get((name, 1)) for name in DEFINITIONS]
        assert len({id(version.model.shared) for version in loaded}) == 1
        assert {len(version.drift_contributions) for version in loaded} == {2}


def test_each_model_gets_its_own_covariates_and_its_own_error(sqlite_deployment, panel, models):
    # The cache has room for one version, and a request still gets all of them.
    with replica(install(sqlite_deployment, models[0]), model_cache_bytes=1) as service:
        ok(service.admin.post("/models/p00/versions", **form(model=panel.to_bytes())), 201)

        def score(**covariates):
            body = PATIENT | {"models": ["p00", MODEL], "version": 1, "covariates": covariates}
            return ok(service.admin.post("/phenotype/panel", json=body))["results"]

        member, other = score(age=71)
        assert other["error"]["field"] == "covariates.female"
        assert [entry["model"] for entry in service.audit(action="score")] == ["p00"]
        assert score(**PATIENT["covariates"])[0] == member
        misspelt = score(**PATIENT["covariates"], agee=1)[0]["warnings"]
        assert "The model does not use these covariates: 'agee'." in misspelt
        assert len(service.app.state.services.catalog._opened) == 1

        client = score_ehr.Client(str(service.admin.base_url), sqlite_deployment.admin_key)
        with client, pytest.warns(score_ehr.ScoreWarning, match="gave no score"):
            scores = client.score_panel(PATIENT | {"covariates": {"age": 71}}, ["p00", MODEL], 1)
        assert scores == {"p00": member}

        adding = form({"add_to": MODEL, "phenotypes": DEFINITIONS}, cohort=b"a")
        assert "not a member" in problem(service.admin.post("/train", **adding), 404)["detail"]


def test_a_job_stores_all_its_members_once_or_none(deployment, panel, cohort_file, tmp_path):
    database, workspace = deployment.database, Workspace(tmp_path)
    config = {"phenotypes": DEFINITIONS | {"bad": {}}}
    upload = Upload({"cohort": cohort_file}, "cohort.csv")
    job = JobQueue(database).submit("train", upload, model="panel", config=config, actor="a")
    with database.write() as connection:
        job = leases.claim(connection, job.id, 1)
    outcome = TaskContext(workspace, None, None).save_panel(panel)

    def stored():
        with database.read() as connection:
            return {name: model.versions for name, model in registry.catalog(connection).items()}

    _, description = workspace.member_files(17)
    text = description.read_text()
    description.write_text("{")
    with pytest.raises(json.JSONDecodeError):
        store_results.store_panel(database, job, workspace, outcome)
    assert stored() == {}
    description.write_text(text)
    assert store_results.store_panel(database, job, workspace, outcome)
    assert not store_results.store_panel(database, job, workspace, outcome)
    assert stored() == {name: [1] for name in DEFINITIONS}

    datasets.delete(database, job.dataset_id, actor="a")
    with database.read() as connection:
        assert "deleted with the cohort" in jobs.get(connection, job.id).phenotypes[-1]["error"]
