import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest
from typer.testing import CliRunner

from app.cli import cli
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.score_ehr.workflows.support import patient, read_csv, simulated, wide_rows, write_csv

FLAGS = ["--covariates", "age, female", "--covariates", "site", "--log-covariates", "utilization"]
FLAGS += ["--rank", "6", "--max-em-steps", "1"]


def run(*arguments):
    return CliRunner().invoke(
        cli, list(map(str, arguments)), catch_exceptions=False, env={"COLUMNS": "200"}
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("offline")


@pytest.fixture(scope="module")
def cohort(folder):
    return write_csv(folder / "cohort.csv", wide_rows())


@pytest.fixture(scope="module")
def fitted(folder, cohort):
    anchors = ",".join(simulated().anchors)
    result = run("fit", cohort, "--out", folder / "model", "--anchors", anchors, *FLAGS)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def model_path(folder, fitted):
    return folder / "model"


def test_fit_prints_the_report_and_writes_the_model(fitted, model_path):
    model = PhenotypeModel.from_bytes(model_path.read_bytes())
    assert model.config.covariates == ["age", "female", "site"]
    assert f"{model.report['performance']['auc']['value']:.3f}" in fitted.stdout
    assert all(word in fitted.stdout for word in ("ridge", "sensitivity", "anchor"))
    assert "\x1b" not in fitted.output


@pytest.mark.slow
def test_predict_gives_the_scores_of_the_library(model_path, cohort, tmp_path):
    assert run("predict", model_path, cohort, "--out", tmp_path / "s.csv").exit_code == 0
    (score,) = PhenotypeModel.from_bytes(model_path.read_bytes()).score_patients([patient(7)])
    name, *numbers = read_csv(tmp_path / "s.csv")[7].values()
    assert name == score.patient_id
    assert list(map(float, numbers)) == pytest.approx([score.gamma, *score.embedding], abs=1e-6)
    run("predict", model_path, cohort, "--out", tmp_path / "s.parquet")
    assert pl.read_parquet(tmp_path / "s.parquet")["gamma"][7] == float(numbers[0])


@pytest.mark.slow
def test_evaluate_and_suggest_print_tables_or_json(model_path, cohort):
    evaluation = json.loads(run("evaluate", model_path, cohort, "--json").stdout)
    result = run("evaluate", model_path, cohort)
    assert f"{evaluation['brier']['value']:.3f}" in result.stdout
    assert "was trained on" in result.stderr
    charts = json.loads(run("suggest", model_path, cohort, "--count", 3, "--json").stdout)["charts"]
    assert len(charts) == 3
    assert charts[2]["patient_id"] in run("suggest", model_path, cohort, "--count", 3).stdout


@pytest.mark.slow
def test_inspect_suggests_flags_for_a_file_that_it_rejects(cohort):
    rejected = run("inspect", cohort)
    assert "None" not in rejected.stdout
    assert (rejected.exit_code, "column 'site'" in rejected.stderr) == (1, True)
    flags = rejected.stdout.partition("Suggested flags: ")[2].split()
    accepted = run("inspect", cohort, *flags)
    assert accepted.exit_code == 0
    assert "300 rows of 300 patients" in accepted.stdout


def test_names_are_shown_as_text(tmp_path):
    rows = [["id", "label", "[red]A[/red]", "\x1b[2JB"], [1, 1, 1, 1], [2, 0, 1, 1]]
    text = run("inspect", write_csv(tmp_path / "cohort.csv", rows)).stdout
    assert "[red]A[/red]" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit {tmp}/absent.csv --out {tmp}/m", "no file"),
        ("fit {cohort} --out {tmp}/m", "row 2, column 'site'"),
        ("fit {cohort} --out {tmp}/m --rank 0", "--rank"),
        ("fit {cohort} --out {tmp}/m --ignore site --anchors X", "'X'"),
        ("fit {cohort} --out {tmp}/absent/m", "--out"),
        ("fit {cohort} --out {cohort}", "overwritten"),
        ("predict {cohort} {cohort} --out {tmp}/s", "model file"),
        ("predict {tmp}/absent {cohort} --out {tmp}/s", "No such file"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_file(cohort, tmp_path, arguments, cause):
    result = run(*(word.format(tmp=tmp_path, cohort=cohort) for word in arguments.split()))
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout) == (1, "")
    assert line.startswith("Error: ")
    assert cause in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_progress_is_drawn_on_a_terminal(model_path, cohort, tmp_path):
    screen, terminal = pty.openpty()
    command = [
        sys.executable,
        "-c",
        "from app.cli import main; main()",
        "predict",
        model_path,
        cohort,
    ]
    command += ["--out", tmp_path / "s.csv"]
    drawn = b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while piece := stream.read(4096):
                drawn += piece
    assert process.returncode == 0
    assert b"100%" in drawn


@pytest.mark.slow
def test_help_loads_no_heavy_library():
    code = "import sys, app.cli; print({'numba', 'polars', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
