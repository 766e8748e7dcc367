"""Run the commands and examples of the manual exactly as they are written."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.processes import PATIENCE, free_port, wait_until
from tests.shared_data import ROOT, unavailable

pytestmark = pytest.mark.timeout(3 * PATIENCE)

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MAKE_LINE = re.compile(r"^make ([\w-]+).*$", re.MULTILINE)


def code_blocks(page, language):
    matches = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert matches, f"{page} has no {language} block"
    return "".join(matches)


def run(deployment, *command, **variables):
    """Run a command in the deployment's folder, where the default database will be created."""
    environment = deployment.environment(data_dir=None) | {"no_proxy": "127.0.0.1"}
    process = deployment.start(command, environment | variables)
    wait_until(lambda: process.returncode is not None, "the commands to end", timeout=2 * PATIENCE)
    assert process.returncode == 0, process.log()
    return process.log()


def shell(deployment, script, **variables):
    # A failing command ends the script, and with it whatever it has left in the background.
    preamble = "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n"
    return run(deployment, "bash", "-euo", "pipefail", "-c", preamble + script, **variables)


def test_the_readmes_make_targets_exist():
    """The targets are not run: one is this test suite, and test_demo.py covers the demo."""
    plans = {
        target: subprocess.check_output(["make", "-n", target], cwd=ROOT, text=True)
        for target in MAKE_LINE.findall(code_blocks("README.md", "sh"))
    }
    assert "score-ehr demo\n" in plans["demo"]
    assert "pytest" in plans["test"]


def test_the_readmes_commands_and_python_run(sqlite_deployment):
    (sqlite_deployment.folder / ".venv").symlink_to(sys.prefix)
    commands = MAKE_LINE.sub("", code_blocks("README.md", "sh"))
    assert "score-ehr " in commands
    shell(sqlite_deployment, commands)
    run(sqlite_deployment, sys.executable, "-c", code_blocks("README.md", "python"))


def test_the_first_model_page_ends_with_a_score_over_http(sqlite_deployment):
    shutil.which("curl") or unavailable("curl is not installed")
    output = shell(
        sqlite_deployment,
        code_blocks("docs/first-model.md", "sh"),
        PATH=PATH,
        PORT=str(free_port()),
    )
    score = json.loads(output.splitlines()[-1])
    assert (score["model"], score["version"], score["warnings"]) == ("heart-failure", 1, [])
    report = json.loads((sqlite_deployment.folder / "report.json").read_text())
    assert f"{report['performance']['auc']['value']:.3f}" in output  # as `fit` printed it
    with (sqlite_deployment.folder / "scores.csv").open() as scores:
        assert len(list(csv.DictReader(scores))) == report["data"]["rows"]


def test_the_python_page_runs(sqlite_deployment):
    server = sqlite_deployment.serve()
    shell(sqlite_deployment, code_blocks("docs/python.md", "sh"), PATH=PATH)
    service = {"URL": server.url, "KEY": sqlite_deployment.admin_key, "MPLBACKEND": "agg"}
    output = run(
        sqlite_deployment, sys.executable, "-c", code_blocks("docs/python.md", "python"), **service
    )
    assert "UserWarning" not in output
    assert (sqlite_deployment.folder / "roc.png").stat().st_size


def test_links_lead_to_files_and_headings_that_exist():
    links = [
        (page, file, anchor)
        for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert len(links) > 20
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
            ]
