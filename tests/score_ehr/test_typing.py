"""A type checker accepts correct use of the library, and finds mistakes in a user's script."""

import re
import subprocess
import sys

import pytest

from tests.shared_data import ROOT

pytestmark = pytest.mark.slow

CORRECT_USE = """\
from pathlib import Path
from typing import assert_type

import polars as pl

import score_ehr
from score_ehr import Evaluation, Inspection, Report

frame = pl.DataFrame()
model = score_ehr.train("cohort.csv", anchors="I50*", covariates=("age", "sex"), rank=None)
score_ehr.train(Path("events.csv"), patients=frame, anchors=["I50.9"], layout="long", threads=2)
loaded: score_ehr.Model = score_ehr.load("a.model")
assert_type(model.recalibrate(target_ppv=0.9), score_ehr.Model)
assert_type(score_ehr.Panel.load("panel.model")["asthma"], score_ehr.Model)
assert_type(score_ehr.inspect(frame, count_days=True), Inspection)
assert_type(score_ehr.sample(frame, model=model, count=50, charts="charts.csv"), pl.DataFrame)
assert_type(score_ehr.sample_precision("cohort.csv", anchors={"I50*"}, threads=1), pl.DataFrame)
assert_type(model.predict(frame.lazy(), details=True, id="mrn"), pl.DataFrame)
assert_type(model.explain("cohort.csv", [1, 2]), pl.DataFrame)
assert_type(model.counted(Path("cohort.csv")), pl.DataFrame)
assert_type(model.evaluate(frame, subgroups="sex"), Evaluation)
assert_type(model.report["threshold"]["value"], float)
client = score_ehr.Client("url", "key", verify=False)
assert_type(client.train(frame, model="name", promote=True)["version"], int | None)
assert_type(client.predict(frame, "name", 2), pl.DataFrame)
assert_type(client.score([{"counts": {}}])[0]["gamma"], float)
assert_type(client.report("name"), Report)
"""
# Each mistake, and the text that mypy's error must contain.
MISTAKES = {
    'score_ehr.train(frame, anchor=["I50*"])': 'Unexpected keyword argument "anchor"',
    'score_ehr.train(frame, rank="8")': 'Argument "rank" to "train" has incompatible type',
    'score_ehr.train(frame, method="papers")': 'Argument "method" to "train" has incompatible type',
    "score_ehr.sample(frame, cuont=50)": "[call-overload]",
    'model.predict(frame, anchors=["I50*"])': "[call-overload]",
    'model.report["preformance"]': 'has no key "preformance"',
    'model.report["threshold"]["valeu"]': 'has no key "valeu"',
    'model.evaluate(frame)["acu"]': 'has no key "acu"',
    'score_ehr.inspect(frame)["problems"]': 'has no key "problems"',
    "client.train(frame, promot=True)": 'Unexpected keyword argument "promot"',
    'score_ehr.load("a.model").predcit': 'has no attribute "predcit"',
    "score_ehr.trian": 'has no attribute "trian"',
}


def test_mypy_reports_each_mistake_and_nothing_else(tmp_path):
    lines = [*CORRECT_USE.splitlines(), *MISTAKES]
    script = tmp_path / "user_script.py"
    script.write_text("\n".join(lines))
    # Run in the project's folder, to share the settings and the cache of `make lint`.
    result = subprocess.run(
        [sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True, text=True
    )
    errors = {
        lines[int(number) - 1]: message
        for number, message in re.findall(r"user_script\.py:(\d+): error: (.*)", result.stdout)
    }
    assert errors.keys() == MISTAKES.keys(), result.stdout + result.stderr
    for line, expected in MISTAKES.items():
        assert expected in errors[line]
