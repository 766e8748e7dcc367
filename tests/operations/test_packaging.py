"""A copy installed from a wheel or a git URL works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.harness.cohorts import gammas
from tests.harness.gateway import AUDIENCE, ISSUER, RSA_KEY, published, token
from tests.shared_data import ROOT, unavailable

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

IN_A_NOTEBOOK = """
import importlib.resources, sys
import polars as pl
import score_ehr

frame, expected = pl.read_csv(sys.argv[1]), pl.read_csv("cli.csv")
found = score_ehr.load("m.model").predict(frame[frame.columns[::-1]])
assert found["patient_id"].equals(expected["patient_id"])
assert max((found[name] - expected[name]).abs().max() for name in expected.columns[1:]) < 1e-6
assert score_ehr.Client and not {"app", "fastapi", "sqlalchemy", "dbos"} & set(sys.modules)
assert importlib.resources.files("score_ehr").joinpath("py.typed").is_file()
"""


def run(*command, cwd):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def uv():
    return shutil.which("uv") or shutil.which(ROOT / ".tools/bin/uv") or unavailable("no uv")


@pytest.fixture
def programs(tmp_path):
    yield tmp_path / "installed" / "bin"
    shutil.rmtree(tmp_path / "installed", ignore_errors=True)


def reuse_compiled_kernel(environment):
    """Copy the checkout's cache. Numba ignores it if its own version or the source differs."""
    (kernel,) = environment.glob("lib/*/site-packages/model_core/kernel")
    (kernel / "__pycache__").mkdir(exist_ok=True)
    for path in ROOT.glob("model_core/kernel/__pycache__/*.nb[ic]"):
        shutil.copy(path, kernel / "__pycache__")


def wheel(uv, folder):
    run(uv, "build", "--wheel", "--out-dir", folder / "dist", ROOT, cwd=folder)
    return [next((folder / "dist").glob("*.whl"))]


def git_url_with_the_lowest_versions(uv, folder):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        unavailable("not a git checkout")
    return ["--resolution", "lowest-direct", "-r", ROOT / "pyproject.toml", f"git+{ROOT.as_uri()}"]


@pytest.mark.parametrize("source", [wheel, git_url_with_the_lowest_versions])
def test_an_installed_copy_migrates_trains_and_scores(
    source, uv, programs, new_deployment, cohort, tmp_path
):
    run(uv, "venv", "--python", sys.executable, programs.parent, cwd=tmp_path)
    run(uv, "pip", "install", "--python", programs / "python", *source(uv, tmp_path), cwd=tmp_path)
    reuse_compiled_kernel(programs.parent)
    where = "import migrations; print(migrations.__file__)"
    assert run(programs / "python", "-c", where, cwd=tmp_path).startswith(str(programs.parent))
    site = new_deployment(program=programs / "score-ehr", forked=False, auto_migrate=False)

    assert site.run("migrate").returncode == 0
    site.admin_key = site.run("keys", "create", "me", "--role", "admin").stdout.strip()
    (tmp_path / "keys.json").write_text(json.dumps({"keys": [published(RSA_KEY, "first")]}))
    server = site.serve(
        jwt_issuer=ISSUER, jwt_audience=AUDIENCE, jwt_jwks_url=tmp_path / "keys.json"
    )
    # PyJWT 2.10.0 accepted any substring of the issuer's name.
    for issuer, status in ((ISSUER, 200), (ISSUER[:-3], 401)):
        assert server.admin.get("/models", headers=token(iss=issuer)).status_code == status
    job = server.train(cohort.path, **cohort.config, promote=True)

    assert job["status"] == "succeeded", job
    scores = gammas(server.admin, cohort.patients)
    assert 0 <= min(scores) < 0.2 < 0.5 < max(scores) <= 1

    assert server.admin.get("/metrics").is_success
    exported = server.admin.get("/models/heart-failure/versions/1/export").content
    (tmp_path / "m.model").write_bytes(exported)
    (tmp_path / "app.py").write_text("raise SystemExit('the library imported the user app')")
    run(programs / "score-ehr", "predict", "m.model", cohort.path, "--out", "cli.csv", cwd=tmp_path)
    run(programs / "python", "-c", IN_A_NOTEBOOK, cohort.path, cwd=tmp_path)
