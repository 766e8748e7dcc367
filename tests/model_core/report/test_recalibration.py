"""Recalibration to new charts, another prevalence or another threshold."""

import json

import numpy as np
import pytest
from scipy.special import logit

from model_core import InputError, Score
from tests.model_core.support import (
    anchored,
    fit_to,
    gamma_of,
    pick,
    population,
    showing,
    warnings_of,
)

COUNTS, TRUTH, COVARIATES = population()
# A site where the phenotype is a quarter as common.
SITE = np.sort(np.r_[np.flatnonzero(TRUTH == 0), pick(TRUTH == 1, 80)])


@pytest.fixture(scope="module")
def parent():
    return fit_to(showing(np.arange(400)))


def stored(fit):
    arrays, values = fit.to_state()
    return Score.from_state(arrays, json.loads(json.dumps(values, allow_nan=False)))


@pytest.mark.slow
def test_new_charts_calibrate_gamma_and_change_neither_the_ranking_nor_the_parent():
    parent = fit_to(showing(np.arange(400)), target_specificity=0.95)
    before = gamma_of(parent)
    labels = np.where(np.arange(len(SITE)) >= 500, TRUTH[SITE], -1)
    child = stored(parent.recalibrate(COUNTS[SITE], labels, COVARIATES[SITE]))
    assert gamma_of(child)[SITE][500:].mean() == pytest.approx(labels[500:].mean())
    assert np.ptp(logit(gamma_of(child)) - logit(before)) < 1e-6
    np.testing.assert_array_equal(gamma_of(parent), before)
    flagged = gamma_of(child)[SITE][500:] >= child.threshold_
    assert child.report_["estimates"]["ppv"]["value"] == pytest.approx(labels[500:][flagged].mean())
    assert child.report_["threshold"]["specificity"] >= 0.95


def test_a_prevalence_alone_suits_a_site_that_has_it_and_flags_the_same_patients(parent):
    child = stored(parent.recalibrate(prevalence=TRUTH[SITE].mean()))
    gamma = gamma_of(child)
    assert gamma[SITE].mean() == pytest.approx(TRUTH[SITE].mean(), rel=0.2)
    flagged = gamma >= child.threshold_
    np.testing.assert_array_equal(flagged, gamma_of(parent) >= parent.threshold_)
    before, after = (fit.report_["estimates"] for fit in (parent, child))
    assert after["sensitivity"]["value"] == pytest.approx(before["sensitivity"]["value"])
    assert (
        after["ppv"]["low"]
        < TRUTH[SITE][flagged[SITE]].mean()
        < after["ppv"]["high"]
        < before["ppv"]["value"]
    )


def test_a_prevalence_with_a_cohort_is_that_cohorts_mean(parent):
    child = parent.recalibrate(COUNTS[SITE], None, COVARIATES[SITE], prevalence=0.03)
    assert gamma_of(child)[SITE].mean() == pytest.approx(0.03)


@pytest.mark.parametrize(
    "target", [{"threshold": 0.3}, {"target_ppv": 0.7}, {"target_sensitivity": 0.9}], ids=str
)
@pytest.mark.slow
def test_another_threshold_gives_the_estimates_of_a_fit_with_that_target(parent, target):
    child, refitted = parent.recalibrate(**target), fit_to(showing(np.arange(400)), **target)
    assert child.threshold_ == pytest.approx(refitted.threshold_, abs=0.02)
    for name, result in child.report_["estimates"].items():
        assert result == pytest.approx(refitted.report_["estimates"][name], abs=0.03)
    assert child.report_["performance"]["auc"] == parent.report_["performance"]["auc"]


def test_a_target_out_of_reach_causes_a_warning():
    labels = showing(np.arange(200))
    labels[:200] = np.random.default_rng(0).permutation(labels[:200])
    assert "target_not_met" in warnings_of(fit_to(labels, target_ppv=0.99).report_)


def test_a_model_with_no_labels_takes_a_prevalence_and_is_validated_by_charts():
    unlabelled = fit_to(None)
    calibrated = unlabelled.recalibrate(prevalence=0.1)
    assert gamma_of(calibrated).mean() == pytest.approx(0.1, abs=0.002)
    assert "the prevalence that you gave" in warnings_of(calibrated.report_)["not_validated"]
    validated = unlabelled.recalibrate(COUNTS, showing(np.arange(200)), COVARIATES)
    assert "not_validated" not in warnings_of(validated.report_)
    with pytest.raises(InputError, match="needs reviewed charts, a prevalence or a threshold"):
        unlabelled.recalibrate()


def test_new_charts_of_flagged_patients_only_do_not_cover_the_rest(parent):
    flagged = gamma_of(parent) >= 0.3
    labels = showing(pick(flagged, 100))
    assert (
        "a low score"
        in warnings_of(parent.evaluate(COUNTS, labels, COVARIATES))["labels_not_random"]
    )
    child = stored(parent.recalibrate(COUNTS, labels, COVARIATES))
    assert (child.phenotype(COUNTS, COVARIATES).unreviewed == ~flagged).mean() > 0.98


def test_a_file_of_charts_alone_is_compared_with_the_training_cohort(parent):
    picked, random = pick(anchored(), 100), pick(TRUTH >= 0, 100)
    result = [
        parent.evaluate(COUNTS[rows], TRUTH[rows], COVARIATES[rows]) for rows in (picked, random)
    ]
    assert [list(warnings_of(each)) for each in result] == [["labels_not_random"], []]
