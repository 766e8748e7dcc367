"""The typed records declare every key of real reports, and loading rejects malformed reports."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter, ValidationError

import model_core
import score_ehr
from model_core.report.schema import FitReport, GammaEvaluation, ModelEvaluation
from model_core.sampling.schema import ExpectedPrecision
from score_ehr.report.schema import Evaluation, Report, check_report
from tests.fixtures.make_release import RELEASES
from tests.model_core.support import QUICK, fit_to, gamma_of, population, showing

pytestmark = [
    pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning"),
    pytest.mark.filterwarnings("ignore:.*ReadOnly.*:UserWarning"),
]
LABELS, NEW_LABELS = showing(np.arange(200)), showing(np.arange(200, 400))
RELEASED_MODELS = sorted(RELEASES.glob("*/model"))


def assert_fully_declared(value, record):
    """Validation drops every undeclared key, so the result is equal only if there is none."""
    assert TypeAdapter(record).validate_python(value, strict=True) == value


def stored_report(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))["report"]


def cohort_frame(labels):
    frame = pd.DataFrame(population()[0].astype(int)).add_prefix("C")
    return frame.assign(patient_id=frame.index, label=np.where(labels < 0, np.nan, labels))


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (LABELS, {"embeddings": np.random.default_rng(0).normal(size=(60, 5))}),
        (None, {}),
        (LABELS, {"method": "paper", "cross_validate": True}),
    ],
    ids=["labels", "no labels", "paper method"],
)
@pytest.mark.slow
def test_the_estimator_returns_only_declared_keys(labels, options):
    counts, _, covariates = population()
    subgroups = {"subgroups": {"sex": covariates[:, 1]}}
    fit = fit_to(labels, subgroups, **options)
    recalibrated = [
        fit.recalibrate(threshold=0.4),
        fit.recalibrate(prevalence=0.1),
        fit.recalibrate(counts, NEW_LABELS, covariates, **subgroups),
    ]
    for model in (fit, *recalibrated):
        assert_fully_declared(model.report_, FitReport)
    evaluation = fit.evaluate(counts, NEW_LABELS, covariates, **subgroups)
    assert_fully_declared(evaluation, ModelEvaluation)
    assert_fully_declared(model_core.evaluate(NEW_LABELS, gamma_of(fit), 0.5), GammaEvaluation)


def test_a_sample_returns_only_declared_keys():
    sample = model_core.sample_charts(np.linspace(0.01, 0.9, 60), 50)
    assert sample.precision
    assert_fully_declared(sample.precision, list[ExpectedPrecision])


@pytest.mark.parametrize("labels", [LABELS, np.full_like(LABELS, -1)], ids=["labels", "no labels"])
@pytest.mark.slow
def test_the_library_returns_only_declared_keys(labels):
    model = score_ehr.train(cohort_frame(labels), anchors=["C0", "C1"], rank=QUICK["rank"])
    new_charts = cohort_frame(NEW_LABELS)
    for version in (model, model.recalibrate(new_charts), model.recalibrate(prevalence=0.1)):
        assert_fully_declared(version.report, Report)
    assert_fully_declared(model.evaluate(new_charts), Evaluation)


@pytest.mark.parametrize("path", RELEASED_MODELS, ids=lambda path: path.parent.name)
def test_a_released_report_is_valid_before_and_after_recalibration(path):
    assert_fully_declared(stored_report(path), Report)
    assert_fully_declared(score_ehr.load(path).recalibrate(prevalence=0.1).report, Report)


@pytest.mark.parametrize(
    ("damage", "location"),
    [
        (lambda report: report.pop("data"), "data"),
        (lambda report: report["cohort"].pop("rank"), "cohort.rank"),
        (lambda report: report["performance"]["roc"][0].update(fpr="0"), "performance.roc.0.fpr"),
        (lambda report: report["level"].update(prevalence=2), "level.prevalence"),
        (lambda report: report["binned"]["charts"][0].update(weight=0), "binned.charts.0.weight"),
        (lambda report: report["top_codes"][0].update(name=3), "top_codes.0.name"),
    ],
)
def test_a_malformed_report_is_rejected(damage, location):
    report = stored_report(RELEASES / "0.2.0" / "model")
    check_report(report | {"an extra key": 1})
    damage(report)
    with pytest.raises(ValidationError) as caught:
        check_report(report)
    assert ".".join(map(str, caught.value.errors()[0]["loc"])) == f"report.{location}"


def test_the_modules_that_scoring_uses_do_not_import_scikit_learn():
    modules = "score_ehr.report.schema, model_core.report.binned_scores"
    script = f"import sys, {modules}; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
