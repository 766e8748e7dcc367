"""The default threshold, the list that it makes, and the warnings about that list."""

import json

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.metrics import f1_score, roc_auc_score

from model_core import InputError, Score, evaluate
from model_core.classifier.threshold_choice import best_expected_f1
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.metrics import auc_gain
from model_core.validation.rates import f1_gain
from tests.model_core.support import (
    QUICK,
    anchored,
    fit_to,
    gamma_of,
    pick,
    population,
    showing,
    warnings_of,
)

COUNTS, TRUTH, COVARIATES = population()
LABELS = showing(np.arange(300))


@pytest.fixture(scope="module")
def fit():
    return fit_to(LABELS)


def stored(fit):
    arrays, values = fit.to_state()
    return Score.from_state(arrays, json.loads(json.dumps(values, allow_nan=False)))


def with_one_anchor(n_rows, prevalence, sensitivity, false_rate):
    """The other codes are noise."""
    rng = np.random.default_rng(0)
    truth, counts = rng.binomial(1, prevalence, n_rows), rng.poisson(0.3, (n_rows, 12))
    counts[:, 0] = rng.binomial(1, np.where(truth, sensitivity, false_rate))
    return counts, truth


@pytest.mark.parametrize("mean_log_odds", [-6, -2, 1])
def test_half_the_best_expected_f1_is_the_best_threshold_for_true_risks(mean_log_odds):
    rng = np.random.default_rng(0)
    risks = expit(rng.normal(mean_log_odds, 2, 100_000))
    truth, best = rng.binomial(1, risks), best_expected_f1(risks, np.ones(len(risks)))
    reached = f1_score(truth, risks >= best / 2)
    assert reached == pytest.approx(best, abs=0.02)
    assert reached > max(f1_score(truth, risks >= cut) for cut in np.arange(1, 20) / 20) - 0.01


def test_the_default_list_beats_the_rule_and_the_report_counts_the_difference(fit):
    flagged = fit.predict(COUNTS, COVARIATES) == 1
    assert f1_score(TRUTH[300:], flagged[300:]) > f1_score(TRUTH[300:], anchored()[300:]) + 0.02
    assert fit.report_["patient_list"] == {
        "flagged": flagged.sum(),
        "with_anchor": anchored().sum(),
        "added": (flagged & ~anchored()).sum(),
        "dropped": (~flagged & anchored()).sum(),
        "expected_ppv": pytest.approx(gamma_of(fit)[flagged].mean()),
    }
    assert not warnings_of(fit.report_)


def test_with_no_labels_the_list_for_a_rare_phenotype_equals_the_code_rule():
    counts, _ = with_one_anchor(30_000, 0.002, 0.7, 0.0001)
    fit = Score(anchors=[0], **QUICK).fit(counts)
    np.testing.assert_array_equal(fit.predict(counts), counts[:, 0])
    assert fit.report_["patient_list"]["flagged"] == counts[:, 0].sum()


@pytest.mark.slow
def test_a_specificity_that_is_asked_for_is_met():
    chosen = fit_to(LABELS, target_specificity=0.95).report_["threshold"]
    assert (chosen["chosen_by"], chosen["target"]) == ("specificity", 0.95)
    assert 0.95 <= chosen["specificity"] < 0.96


def test_new_charts_choose_the_best_f1_again(fit):
    site = np.r_[np.flatnonzero(TRUTH == 0), pick(TRUTH == 1, 60)]
    child = fit.recalibrate(COUNTS[site], TRUTH[site], COVARIATES[site])
    gamma = gamma_of(child)[site]
    assert child.report_["threshold"]["chosen_by"] == "f1"
    assert child.threshold_ == pytest.approx(best_expected_f1(gamma, np.ones(len(site))) / 2)
    assert child.report_["patient_list"] is None  # the charts alone do not give the cohort's size


def test_another_threshold_updates_the_list_and_its_warnings(fit):
    child = stored(fit).recalibrate(threshold=0.01)
    flagged = child.predict(COUNTS, COVARIATES).sum()
    assert child.report_["patient_list"]["flagged"] == pytest.approx(flagged, abs=10)
    assert list(warnings_of(child.report_)) == ["rule_is_better", "low_ppv"]
    assert not warnings_of(stored(child).recalibrate(threshold=fit.threshold_).report_)
    result = child.evaluate(COUNTS[300:], TRUTH[300:], COVARIATES[300:])
    assert list(warnings_of(result)) == ["rule_is_better", "low_ppv"]


@pytest.mark.slow
def test_a_rule_that_misses_the_users_target_is_not_called_better():
    report = fit_to(showing(np.arange(1000)), target_ppv=0.99).report_
    assert report["f1_gain"]["high"] < -0.03
    assert "rule_is_better" not in warnings_of(report)


@pytest.mark.slow
def test_a_list_of_mostly_non_cases_causes_a_warning_unless_it_was_asked_for():
    counts, truth = with_one_anchor(1200, 0.05, 0.7, 0.12)
    labels = np.where(np.arange(1200) < 500, truth, -1)
    fit = Score(anchors=[0], **QUICK).fit(counts, labels)
    assert truth[fit.predict(counts) == 1].mean() < 0.4
    assert "probably not cases" in warnings_of(fit.report_)["low_ppv"]
    assert "low_ppv" not in warnings_of(fit.recalibrate(target_ppv=0.15).report_)


def test_a_model_that_ties_with_the_baseline_causes_no_warning():
    counts, truth = with_one_anchor(600, 0.3, 0.99, 0.005)
    report = Score(anchors=[0], **QUICK).fit(counts, truth).report_
    assert abs(report["comparison"]["ridge"]["auc_gain"]["value"]) < 0.01
    assert "no_better_than_baseline" not in warnings_of(report)


def test_a_model_that_is_clearly_worse_than_the_baseline_causes_a_warning():
    counts, truth = with_one_anchor(300, 0.3, 0.9, 0.05)
    blind_to_the_anchor = np.r_[0, np.ones(11)][:, None]
    report = Score(basis=blind_to_the_anchor).fit(counts, truth).report_
    assert "clearly worse" in warnings_of(report)["no_better_than_baseline"]


@pytest.mark.slow
def test_f1_and_the_paired_gains_match_scikit_learn_and_their_intervals_cover_the_truth():
    def drawn(n, seed):
        rng = np.random.default_rng(seed)
        own = rng.normal(-1.5, 2, n)
        return rng.binomial(1, expit(own)), own, own + rng.normal(0, 1.5, n)

    def by_scikit_learn(labels, own, other):
        f1s = [f1_score(labels, each >= 0) for each in (own, other)]
        return f1s[0], f1s[0] - f1s[1], roc_auc_score(labels, own) - roc_auc_score(labels, other)

    truths, covered = by_scikit_learn(*drawn(200_000, 0)), []
    for labels, own, other in (drawn(100, seed) for seed in range(1, 31)):
        charts = ScoredCharts.unstratified(labels, own, np.ones(100))
        result = (
            evaluate(labels, expit(own), 0.5)["estimates"]["f1"],
            f1_gain(charts, own >= 0, other >= 0),
            auc_gain(charts, other),
        )
        assert [each["value"] for each in result] == pytest.approx(
            by_scikit_learn(labels, own, other)
        )
        covered.append(
            [e["low"] <= true <= e["high"] for e, true in zip(result, truths, strict=True)]
        )
    assert np.mean(covered, axis=0).min() >= 0.9


@pytest.mark.parametrize("target", [{}, {"target_specificity": 0.95}, {"target_ppv": 0.9}], ids=str)
@pytest.mark.slow
def test_a_saturated_gamma_still_gives_a_list(target):
    """A tenth of the controls look like cases, though less so, and every γ is 0 or 1."""
    rng = np.random.default_rng(0)
    truth = rng.binomial(1, 0.3, 4000)
    signal = np.where(truth, 1, 0.8 * (rng.random(4000) < 0.1)) + rng.normal(0, 0.03, 4000)
    counts = rng.poisson(np.exp(5 + np.outer(signal, np.ones(6))))
    labels, basis = np.where(np.arange(4000) < 200, truth, -1), np.ones((6, 1))
    fit = Score("paper", basis=basis, cross_validate=True, max_em_steps=20, **target).fit(
        counts, labels
    )
    assert (fit.predict_proba(counts)[truth == 0, 1] == 1).mean() > 0.06
    for each in (fit, stored(fit), fit.recalibrate(target_specificity=0.95)):
        flagged = each.predict(counts) == 1
        assert flagged[truth == 1].mean() > 0.9
        assert flagged[truth == 0].mean() < 0.07


def test_a_threshold_that_is_set_afterwards_is_used_and_stored(fit):
    changed, gamma = stored(fit), gamma_of(fit)
    changed.threshold_ = float(gamma[7])
    for each in (changed, stored(changed)):
        np.testing.assert_array_equal(each.predict(COUNTS, COVARIATES), gamma >= gamma[7])


def test_a_stored_threshold_that_contradicts_its_log_odds_is_rejected(fit):
    arrays, values = fit.to_state()
    with pytest.raises(InputError, match="log-odds differ"):
        Score.from_state(arrays, values | {"threshold_log_odds": float(logit(0.99))})
