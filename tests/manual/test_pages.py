"""Run the commands and examples of the manual exactly as they are written."""

import csv
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import score_ehr
from score_ehr.table_mapping import TableMapping
from tests.harness.processes import PATIENCE, free_port, wait_until
from tests.shared_data import ROOT, shared_file, unavailable

pytestmark = pytest.mark.timeout(3 * PATIENCE)

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MAKE_LINE = re.compile(r"^make ([\w-]+).*$", re.MULTILINE)


def each_code_block(page, language):
    matches = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert matches, f"{page} has no {language} block"
    return matches


def code_blocks(page, language):
    return "".join(each_code_block(page, language))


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


def test_the_raw_export_page_scores_a_renamed_export_as_it_was_trained(sqlite_deployment):
    page, folder = "docs/raw-export.md", sqlite_deployment.folder
    (folder / "eicu_raw").symlink_to(shared_file("formats/eicu_raw"))
    commands = code_blocks(page, "sh").replace("../shared/data/formats/", "")
    output = " ".join(shell(sqlite_deployment, commands, PATH=PATH).split())

    excerpt, _ = each_code_block(page, "toml")
    for entry in excerpt.split("\n\n"):
        assert entry in (folder / "sources.toml").read_text()
    assert output.count("may mean different things") == 1  # only for the anchor without a prefix
    assert "'DX:398.91'" in output  # the listed code that the export lacks
    scores = (folder / "scores.csv").read_text()
    assert {row["predicted_label"] for row in csv.DictReader(scores.splitlines())} == {"0", "1"}
    assert (folder / "next-scores.csv").read_text() == scores


def test_the_raw_export_page_lists_every_field_of_a_sources_entry():
    table = (ROOT / "docs/raw-export.md").read_text().split("| Field |")[1].split("\n\n")[0]
    names = "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert set(re.findall(r"\w+", names)) == set(TableMapping.model_fields)


def test_the_raw_export_pages_queries_read_a_database(tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "ehr.db")) as database:
        database.executescript("""
            CREATE TABLE dx (patient_id, icd_code, noted_on, confirmed);
            INSERT INTO dx VALUES ('a', 'I50.9', '2024-01-15', 1), ('b', 'E11.9', '2024-02-01', 1),
                ('b', 'J45.9', '2024-02-01', 0);
            CREATE TABLE chart_review (patient_id, label);
            INSERT INTO chart_review VALUES ('a', 1), ('b', 0);
        """)
    monkeypatch.setenv("EHR_DATABASE", f"sqlite:///{tmp_path / 'ehr.db'}")
    sources = tmp_path / "sources.toml"
    sources.write_text(each_code_block("docs/raw-export.md", "toml")[1])
    summary = score_ehr.inspect("env:EHR_DATABASE", sources=sources)["summary"]
    assert [summary[key] for key in ("codes", "labelled", "positives")] == [2, 2, 1]


def test_the_python_page_runs(sqlite_deployment):
    server = sqlite_deployment.serve()
    shell(sqlite_deployment, code_blocks("docs/python.md", "sh"), PATH=PATH)
    service = {"URL": server.url, "KEY": sqlite_deployment.admin_key, "MPLBACKEND": "agg"}
    output = run(
        sqlite_deployment, sys.executable, "-c", code_blocks("docs/python.md", "python"), **service
    )
    assert "UserWarning" not in output
    assert (sqlite_deployment.folder / "roc.png").stat().st_size


def test_the_panels_page_runs(sqlite_deployment):
    output = shell(sqlite_deployment, code_blocks("docs/panels.md", "sh"), PATH=PATH)
    assert "3 phenotypes" in output
    assert "has no model" not in output
    run(sqlite_deployment, sys.executable, "-c", code_blocks("docs/panels.md", "python"))


def test_the_graded_page_runs(sqlite_deployment):
    output = run(sqlite_deployment, sys.executable, "-c", code_blocks("docs/graded.md", "python"))
    assert "p_severe" in output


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
