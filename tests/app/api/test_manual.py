"""docs/api.md says what the service does."""

import json
import re
import shutil
import subprocess

import pytest

from app.api.schemas.scoring import EXAMPLE_PATIENT
from tests.app.api.support import install, ok, replica
from tests.shared_data import ROOT, unavailable

MANUAL = (ROOT / "docs" / "api.md").read_text()


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, flags=re.DOTALL)


@pytest.fixture
def demo(sqlite_deployment, models, monkeypatch):
    with replica(install(sqlite_deployment, models[0])) as service:
        monkeypatch.setenv("URL", "http://{}:{}".format(*service.address))
        monkeypatch.setenv("KEY", sqlite_deployment.admin_key)
        yield service


def test_every_route_is_listed(service):
    for path, methods in ok(service.admin.get("/openapi.json"))["paths"].items():
        if path.startswith("/v2/models"):
            path = path.replace("/versions/{version}", "").replace("}", "}[/versions/{version}]")
        for method in methods:
            assert f"`{method.upper()} {path}`" in MANUAL


def test_the_curl_lines_run(demo, cohort_file, tmp_path):
    if not shutil.which("curl"):
        unavailable("curl is not installed")
    shutil.copy(cohort_file, tmp_path / "cohort.csv")
    strict_curl = 'set -e; curl() { command curl -fsS --noproxy "*" "$@"; echo; }\n'
    script = strict_curl + "".join(examples("sh"))
    output = subprocess.check_output(["sh", "-c", script], cwd=tmp_path)
    scored, accepted, listed, alias = map(json.loads, output.splitlines())
    assert scored == ok(demo.score(measurements=EXAMPLE_PATIENT["measurements"]))
    assert listed["jobs"][0]["id"] == accepted["job_id"]
    assert alias["version"] == 1


def test_the_tritonclient_example_runs(demo, capsys):
    (example,) = examples("python")
    exec(example, {})
    assert json.loads(capsys.readouterr().out) == [pytest.approx(ok(demo.score())["gamma"])]


def test_the_example_of_an_error_is_what_is_sent(service):
    (example,) = map(json.loads, examples("json"))
    sent = service.score(counts={"RXNORM:4603": -1}).json()
    assert sent | {"request_id": example["request_id"], "title": example["title"]} == example
