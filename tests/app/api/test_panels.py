"""Panels in the service. The tests share one server and one trained panel."""

import io

import polars as pl
import pytest
import sqlalchemy as sa

import score_ehr
from app.api.schemas.fhir import EXAMPLE_BUNDLE
from app.store import tables
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.app.api.support import COVARIATES, PATIENT, form, ok, problem
from tests.app.console.support import Visitor, text_of

OPTIONS = {"covariates": COVARIATES, "rank": 4, "cross_validate": False}
DEFINITIONS = b"""name,anchors,label,sex
Heart failure,PheCode:428.1;PheCode:428.2,reviewed,
<b>absent</b>,NOWHERE:1,,
in-women,PheCode:428.2,,female
"""
MEMBERS = ["Heart-failure", "in-women"]
FIRST = "/models/Heart-failure/versions/1"


@pytest.fixture(scope="module")
def cohort(table):
    return table.rename({"label": "reviewed"})


@pytest.fixture(scope="module")
def server(deploy, cohort):
    deployment = deploy()
    server = deployment.serve()
    server.deployment = deployment
    server.job = train(server, OPTIONS | {"promote": True}, cohort=cohort, phenotypes=DEFINITIONS)
    return server


def train(server, config, **files):
    accepted = ok(server.admin.post("/train", **form(config, **files)), 202)
    return server.wait_for_job(accepted["job_id"])


def stored_shared_parts(server):
    with server.deployment.database.read() as connection:
        return connection.scalars(sa.select(tables.shared_parts.c.sha256)).all()


def panel_of(server, model, version):
    return ok(server.admin.get(f"/models/{model}/versions/{version}"))["shared_sha256"]


def test_one_job_makes_a_version_of_each_member_and_a_bad_definition_fails_alone(server):
    job = server.job
    assert (job["kind"], job["status"], job["version"]) == ("train", "succeeded", None)
    assert [(p["name"], p["model"], p["version"]) for p in job["phenotypes"]] == [
        ("Heart failure", "Heart-failure", 1),
        ("<b>absent</b>", None, None),
        ("in-women", "in-women", 1),
    ]
    assert "NOWHERE:1" in job["phenotypes"][1]["error"]
    version = ok(server.admin.get(FIRST))
    assert (version["job_id"], version["aliases"]) == (job["id"], ["production"])
    assert version["shared_sha256"] == panel_of(server, "in-women", 1)
    assert stored_shared_parts(server) == [version["shared_sha256"]]
    found = ok(server.admin.get("/jobs", params={"model": "in-women", "kind": "train"}))["jobs"]
    assert job["id"] in [each["id"] for each in found]


def test_a_panel_request_gives_and_audits_what_single_requests_give(server):
    patient = PATIENT | {"patient_id": "both", "explain": True}
    results = ok(server.admin.post("/phenotype/panel", json=patient))["results"]
    entries = ok(server.admin.get("/audit", params={"patient_id": "both"}))["entries"]
    assert sorted(entry["model"] for entry in entries) == MEMBERS
    assert results == [
        ok(server.admin.post("/phenotype", json=patient | {"model": name})) for name in MEMBERS
    ]
    assert results[0]["gamma"] != results[1]["gamma"]


def test_a_bundle_is_scored_as_for_one_model(server):
    # Each model's account must list this resource once, although the models share the Bundle.
    uncoded = {"resourceType": "Condition", "subject": {"reference": "Patient/p1"}}
    sent = EXAMPLE_BUNDLE | {"entry": [*EXAMPLE_BUNDLE["entry"], {"resource": uncoded}]}
    query = {"models": "in-women,Heart-failure", "index_date": "2024-06-01"}
    bundle = ok(server.admin.post("/phenotype/panel", json=sent, params=query))
    for entry, name in zip(bundle["entry"], MEMBERS[::-1], strict=True):
        one = {"model": name, "index_date": "2024-06-01"}
        alone = ok(server.admin.post("/phenotype/fhir", json=sent, params=one))
        unstamped = {"occurrenceDateTime": None}
        assert entry["resource"] | unstamped == alone | unstamped
    refused = ok(server.admin.post("/phenotype/panel", json={"resourceType": "Bundle"}), 422)
    assert "one Patient" in refused["issue"][0]["diagnostics"]


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"models": ["in-women", "in-wmen"]}, 404, "no model named 'in-wmen'"),
        ({"models": ["in-women", "in-women"]}, 422, "more than once"),
        ({"models": []}, 422, "models"),
        ({"version": "staging"}, 404, "No model has the alias"),
        ({"version": 1}, 422, "list `models`"),
        ({"counts": {"PheCode:428.2": -1}}, 422, "is negative"),
    ],
)
def test_a_bad_panel_request_names_its_cause(server, change, status, cause):
    answer = server.admin.post("/phenotype/panel", json=PATIENT | change)
    assert cause in problem(answer, status)["detail"]


@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_an_exported_member_is_complete_and_a_bulk_job_agrees_with_it(server, cohort, tmp_path):
    (tmp_path / "one.model").write_bytes(server.admin.get(f"{FIRST}/export").content)
    expected = score_ehr.load(tmp_path / "one.model").predict(cohort)["gamma"]
    stored = form({"dataset_id": server.job["dataset_id"]})
    job = server.wait_for_job(ok(server.admin.post(f"{FIRST}/score", **stored), 202)["job_id"])
    scores = pl.read_csv(io.BytesIO(server.admin.get(f"/jobs/{job['id']}/result").content))
    assert scores["gamma"].to_list() == pytest.approx(expected.to_list(), abs=1e-6)
    assert ok(server.admin.get(f"{FIRST}/monitoring"))["weeks"]


def test_recalibrated_and_added_members_use_the_stored_shared_part(server):
    changed = ok(server.admin.post(f"{FIRST}/recalibrate", **form({"threshold": 0.9})), 201)
    path = f"/models/Heart-failure/versions/{changed['version']}/export"
    assert PhenotypeModel.from_bytes(server.admin.get(path).content).threshold == pytest.approx(0.9)
    config = {
        "add_to": "Heart-failure",
        "dataset_id": server.job["dataset_id"],
        "phenotypes": {"later": {"anchors": ["PheCode:428.1"]}, "wrong": 3},
    }
    later, wrong = train(server, config)["phenotypes"]
    assert (later["version"], wrong["version"]) == (1, None)
    details = ok(server.admin.get("/models/later/versions/1"))
    assert (details["aliases"], details["config"]["covariates"]) == ([], COVARIATES)
    assert "reviewed" in details["config"]["ignore"]
    shared = {details["shared_sha256"], panel_of(server, "Heart-failure", changed["version"])}
    assert list(shared) == stored_shared_parts(server)


def test_a_review_round_on_a_member_gives_its_next_version(server):
    reviewer = server.client(server.deployment.create_key("ann", "reviewer"))
    request = {"model": "in-women", "version": 1, "definition": "d", "reviewers": ["ann"]}
    round_ = ok(server.admin.post("/rounds", json=request | {"count": 12}), 201)
    for number in range(1, 13):
        answer = {"answer": "yes" if number % 2 else "no"}
        reply = reviewer.put(f"/reviews/{round_['id']}/charts/{number}/answer", json=answer)
        assert reply.is_success, reply.text
    job = train(server, {"round_id": round_["id"]})
    assert (job["error"], job["model"], job["version"]) == (None, "in-women", 2)
    report = ok(server.admin.get("/models/in-women/versions/2/report"))
    assert report["data"]["labelled"] == 12


@pytest.mark.parametrize(
    ("config", "files", "status", "cause"),
    [
        ({"phenotypes": {"a": {}}}, {"phenotypes": DEFINITIONS}, 422, "not both"),
        ({}, {"phenotypes": b"name,anchrs\na,b\n"}, 422, "anchrs"),
        ({"add_to": "in-women"}, {}, 422, "needs the `phenotypes`"),
        ({"add_to": "nobody"}, {"phenotypes": DEFINITIONS}, 404, "no model named"),
        ({"round_id": "r"}, {"phenotypes": DEFINITIONS}, 422, "cannot train a panel"),
    ],
)
def test_a_bad_training_request_is_not_queued(server, config, files, status, cause):
    config = config | {"dataset_id": server.job["dataset_id"]}
    assert cause in problem(server.admin.post("/train", **form(config, **files)), status)["detail"]


def test_the_console_lists_the_members_and_offers_to_correct_the_failures(server):
    with Visitor(base_url=server.url, timeout=60, trust_env=False, follow_redirects=True) as user:
        user.sign_in(server.deployment.admin_key)
        page = user.get(f"/console/jobs/{server.job['id']}")
        assert "2 models are ready, and 1 phenotype failed" in text_of(page)
        assert "&lt;b&gt;absent" in page.text
        assert f'href="/console{FIRST}"' in page.text
        assert f'href="/console{FIRST}/add"' in user.get(f"/console{FIRST}").text
        again = user.get(f"/console{FIRST}/add", params={"like": server.job["id"]}).text
        assert "NOWHERE:1" in again
        assert "in-women" not in again
        typed = "name\tanchors\tlabel\nA, b\tPheCode:428.1;PheCode:428.2\treviewed"
        settings = {
            "model": "m",
            "label": "reviewed",
            "rank": "4",
            "covariates": "\n".join(COVARIATES),
        }
        path = f"/console/cohorts/{server.job['dataset_id']}"
        started = user.submit(path, action="train", phenotypes=typed, **settings)
    server.wait_for_job(started.url.path.rpartition("/")[2])
    member = ok(server.admin.get("/models/A-b/versions/1"))
    assert member["config"]["anchors"] == ["PheCode:428.1", "PheCode:428.2"]
    assert member["report"]["data"]["labelled"] == 80
