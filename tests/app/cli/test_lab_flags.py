"""Lab values on the command line: the flags, what `inspect` suggests, and the demo's file."""

import json
import shlex

import polars as pl
import pytest
from typer.testing import CliRunner

from app.cli import cli

ROWS = range(60)
VALUES = {
    "LAB:hba1c": [f"{5 + n / 20}" for n in ROWS],
    "Glucose, serum": [f"{80 + n}" if n % 3 else "" for n in ROWS],
    "egfr": [">60" if n % 2 else f"{n}" for n in ROWS],
    "LAB:hiv": ["positive" if n % 5 else "negative" for n in ROWS],
    "x1 (mg/dL)": [f"{3 + n % 7}" for n in ROWS],
    "x2": [f"{n % 9}" for n in ROWS],
}
OTHERS = {
    "x2_unit": ["U/L"] * 60,
    "LAB:sodium": [f"{n % 4 or ''}" for n in ROWS],  # the number of tests
    "RX:lidocaine (2%)": [f"{3 + n % 4}" for n in ROWS],
    "Injury (head/neck)": [f"{n % 3}" for n in ROWS],
    "E11": [f"{int(n > 45)}" for n in ROWS],
    "risk_score": [f"{n / 70}" for n in ROWS],
    "lab_site": ["north", "south"] * 30,
}


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.fixture
def cohort(tmp_path):
    table = pl.DataFrame({"patient_id": [f"p{n}" for n in ROWS], **VALUES, **OTHERS})
    table.write_csv(path := tmp_path / "cohort.csv", quote_style="necessary")
    return path


def test_the_suggested_flags_read_the_values_and_can_be_pasted(cohort, tmp_path):
    rejected = json.loads(run("inspect", cohort, "--json").stdout)
    assert rejected["suggested_config"]["measurements"] == list(VALUES)
    assert rejected["suggested_config"]["ignore"] == ["risk_score", "lab_site"]
    assert len(rejected["measurements"]) == len(VALUES)  # so that a form can offer lab anchors

    flags = shlex.split(run("inspect", cohort).stdout.partition("Suggested flags: ")[2])
    (listed := tmp_path / "anchors.txt").write_text("E11\nLAB:hba1c>=7.5\n")
    accepted = run("inspect", cohort, *flags, "--anchors", "x2:high", "--anchors-file", listed)
    output = " ".join(accepted.stdout.split())
    assert accepted.exit_code == 0
    assert "The lab values of 6 of the codes are used." in output
    assert "LAB:hba1c>=7.5: selects patients with any result that is at least 7.5." in output
    assert "x1 mg/dL x2 U/L" in output

    without = run("inspect", cohort, *flags, "--anchors", "E11", "--no-lab-values")
    assert without.exit_code == 0
    assert "values are used" not in without.stdout


def test_the_demo_writes_values_only_when_asked(tmp_path):
    run("demo", "--write-cohort", tmp_path / "counts.csv")
    run("demo", "--write-cohort", tmp_path / "values.csv", "--lab-values")
    counts, values = (
        pl.read_csv(tmp_path / name, infer_schema=False) for name in ("counts.csv", "values.csv")
    )
    tests, results = counts["LOINC:33762-6"].cast(int), values["LOINC:33762-6 (pg/mL)"]
    assert counts.drop(tests.name).equals(values.drop(results.name))
    assert ((tests > 0) == (results.fill_null("") != "")).all()
