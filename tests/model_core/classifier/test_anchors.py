"""The model from the anchors alone, and how labels change it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from model_core import Score, anchor_gamma
from model_core.classifier.anchor_trust import probability_related
from model_core.classifier.priors import PRIORS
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


@pytest.fixture(scope="module")
def unlabelled():
    return fit_to(None)


def test_with_no_labels_the_model_beats_its_anchors_and_reports_its_assumption(unlabelled):
    gamma, report = gamma_of(unlabelled), unlabelled.report_
    assert roc_auc_score(TRUTH, gamma) > roc_auc_score(TRUTH, COUNTS[:, :2].sum(axis=1)) + 0.03
    assert gamma.mean() == pytest.approx(anchored().mean(), abs=0.005)
    assert (report["level"]["source"], report["estimates"]) == ("assumed", None)
    assert list(warnings_of(report)) == ["not_validated"]
    assert "as have an anchor code" in warnings_of(report)["not_validated"]


def test_the_two_gva_problems_give_the_anchor_score(unlabelled):
    assert (
        np.abs(gamma_of(unlabelled) - anchor_gamma(COUNTS, COVARIATES, anchors=[0, 1])).mean()
        < 0.001
    )


@pytest.mark.parametrize("method", ["guarded", "paper"])
@pytest.mark.parametrize("n_labels", [0, 100])
@pytest.mark.slow
def test_a_given_prevalence_is_the_mean_of_gamma(method, n_labels):
    fit = fit_to(showing(np.arange(n_labels)), method=method, prevalence=0.19)
    assert gamma_of(fit).mean() == pytest.approx(0.19, abs=1e-6)


@pytest.mark.parametrize("cases", [3, 20])
@pytest.mark.slow
def test_mean_gamma_is_the_share_of_cases_even_when_they_are_rare(cases):
    rows = np.r_[
        pick(TRUTH == 0, 1100),
        pick(TRUTH == 1, round(1100 * cases / (100 - cases))),
    ]
    means = []
    for seed in range(5):
        labelled = np.r_[
            pick(TRUTH[rows] == 1, cases, seed),
            pick(TRUTH[rows] == 0, 100 - cases, seed),
        ]
        labels = np.where(np.isin(np.arange(len(rows)), labelled), TRUTH[rows], -1)
        fit = Score(anchors=[0, 1], cross_validate=False, **QUICK).fit(COUNTS[rows], labels)
        means.append(fit.predict_proba(COUNTS[rows])[:, 1].mean())
    assert np.mean(means) == pytest.approx(cases / 100, rel=0.12)


@pytest.mark.slow
def test_unrelated_anchors_are_warned_of_and_cost_little():
    unrelated, losses = 55, []
    assert roc_auc_score(TRUTH, anchor_gamma(COUNTS, COVARIATES, anchors=[unrelated])) < 0.55
    # One fit's AUC moves by 0.015 with the sampler's seed, so three sets of charts are averaged.
    for rows in np.split(np.arange(450), 3):
        misled, plain, right = (
            fit_to(showing(rows), anchors=anchors, cross_validate=False)
            for anchors in ([unrelated], [], [0, 1])
        )
        assert "anchors_disagree" in warnings_of(misled.report_)
        assert "anchors_disagree" not in warnings_of(right.report_)
        losses.append(
            roc_auc_score(TRUTH, gamma_of(plain)) - roc_auc_score(TRUTH, gamma_of(misled))
        )
    assert np.mean(losses) < 0.01


@pytest.mark.parametrize("n_labels", [50, 100, 1000])
def test_labels_in_which_0_marks_a_case_are_warned_of(n_labels):
    labels = np.where(np.arange(len(TRUTH)) < n_labels, 1 - TRUTH, -1)
    assert "anchors_disagree" in warnings_of(fit_to(labels, cross_validate=False).report_)


@pytest.mark.slow
def test_an_anchor_that_everyone_has_once_leaves_the_ranking_to_the_labels():
    counts = np.column_stack([np.ones(len(COUNTS)), COUNTS[:, 1:]])
    fits = (Score(anchors=a, **QUICK).fit(counts, showing(np.arange(100))) for a in ([0], []))
    named, plain = (roc_auc_score(TRUTH, fit.predict_proba(counts)[:, 1]) for fit in fits)
    assert named > plain - 0.01


def test_trust_matches_importance_sampling_from_the_priors():
    rng = np.random.default_rng(1)
    has_anchor, rest = rng.random(60) < 0.3, rng.normal(size=60)
    labels = rng.binomial(1, expit(0.8 * has_anchor + 0.6 * rest - 1))
    features = np.array([np.ones(60), has_anchor - has_anchor.mean(), rest - rest.mean()])

    def evidence(jump, slope):
        draws = rng.normal((0, jump.mean, slope.mean), (3, jump.sd, slope.sd), (100_000, 3))
        return expit(draws @ features * (2 * labels - 1)).prod(axis=1).mean()

    otherwise = evidence(*PRIORS.if_unrelated) + 0.05 * evidence(*PRIORS.if_reversed)
    odds = PRIORS.odds_of_trust * evidence(*PRIORS.if_related) / otherwise
    assert 0.1 < odds / (1 + odds) < 0.9
    trust = probability_related(has_anchor, rest, labels)
    assert trust == pytest.approx(odds / (1 + odds), abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_two_contradicting_cases_do_not_override_the_anchors(unlabelled, seed):
    labels = showing(pick((TRUTH == 1) & ~anchored(), 2, seed), pick(TRUTH == 0, 98, seed))
    fit = fit_to(labels, cross_validate=False)
    assert roc_auc_score(TRUTH, gamma_of(fit)) > roc_auc_score(TRUTH, gamma_of(unlabelled)) - 0.02


@pytest.mark.slow
def test_gamma_jumps_at_the_first_anchor_code_as_the_truth_does():
    rng = np.random.default_rng(0)
    truth = rng.binomial(1, 0.08, 1500)
    counts = COUNTS.copy()
    # Nearly everyone with the code is a case, however often it was recorded.
    counts[:, 0] = rng.binomial(1, np.where(truth, 0.6, 0.002)) * rng.geometric(0.3, 1500)
    labels = np.where(np.arange(1500) < 600, truth, -1)
    gamma = Score(anchors=[0], **QUICK).fit(counts, labels).predict_proba(counts)[:, 1]
    for rows in (counts[:, 0] == 0, counts[:, 0] == 1, counts[:, 0] > 1):
        assert gamma[rows].mean() == pytest.approx(truth[rows].mean(), abs=0.1)


def test_with_no_labels_an_anchor_code_raises_every_patients_gamma(unlabelled):
    counts = np.tile(COUNTS[~anchored()], (2, 1))
    counts[len(counts) // 2 :, 0] = 1
    covariates = np.tile(COVARIATES[~anchored()], (2, 1))
    before, after = np.split(unlabelled.phenotype(counts, covariates).log_odds, 2)
    assert (after > before + 0.5).all()


def test_codes_that_do_not_predict_the_anchor_get_no_weight():
    counts = COUNTS.copy()
    counts[:, 0] = np.random.default_rng(0).permutation(counts[:, 0])
    gamma = anchor_gamma(counts, anchors=[0])
    assert np.ptp(gamma[counts[:, 0] == 0]) < 1e-12


def test_a_cohort_in_which_everyone_has_an_anchor_is_ranked_by_its_counts():
    counts, truth = COUNTS[anchored()], TRUTH[anchored()]
    fit = Score(anchors=[0, 1], **QUICK).fit(counts)
    gamma = fit.predict_proba(counts)[:, 1]
    assert roc_auc_score(truth, gamma) > roc_auc_score(truth, counts[:, :2].sum(axis=1))
    assert fit.predict_proba(COUNTS[~anchored()])[:, 1].mean() < gamma.mean() / 2


def test_the_label_free_fit_is_the_same_for_any_anchors():
    frame = pd.DataFrame(COUNTS, columns=[f"C{j:02}" for j in range(60)])
    with_pattern_column = frame.assign(**{"C5*": COUNTS[:, 9]})
    first, *others = (
        Score(anchors=anchors, **QUICK).fit(table, None, COVARIATES)
        for anchors, table in (
            (["C00"], frame),
            (["C01", "C02"], frame),
            (["C5*"], with_pattern_column),
        )
    )
    for fit in others:
        np.testing.assert_allclose(fit.theta_.Lambda, first.theta_.Lambda, atol=1e-8)
        np.testing.assert_allclose(fit.basis_[3:50], first.basis_[3:50], atol=1e-10)


def test_a_list_of_known_cases_is_one_more_anchor():
    listed = pick(TRUTH == 1, 80)
    rest = np.setdiff1d(np.arange(len(TRUTH)), listed)
    weak, helped, alone = (
        fit_to(None, anchors=[7]),
        *(fit_to(showing(listed), anchors=a) for a in ([7], [])),
    )
    aucs = [roc_auc_score(TRUTH[rest], gamma_of(fit)[rest]) for fit in (weak, helped, alone)]
    assert aucs[1] > aucs[0] + 0.05
    assert aucs[2] > 0.85
    assert "known cases but no controls" in warnings_of(alone.report_)["not_validated"]


def test_charts_with_no_case_still_bound_the_prevalence():
    report = fit_to(showing(pick(TRUTH == 0, 100))).report_
    assert report["performance"] is None
    assert (
        report["estimates"]["prevalence"]["value"] == 0 < report["estimates"]["prevalence"]["high"]
    )
    assert report["estimates"]["sensitivity"] == {"value": None, "low": 0, "high": 1}
    assert "too_few_labels" in warnings_of(report)


def test_a_pattern_is_the_sum_of_its_codes():
    others = pd.DataFrame(COUNTS[:, 2:]).add_prefix("X")
    separate = others.assign(**{"I50.1": COUNTS[:, 0], "I50.9": COUNTS[:, 1]})
    summed = others.assign(total=COUNTS[:, :2].sum(axis=1))
    by_pattern = Score(anchors=["I50*", "I50.9"], **QUICK).fit(separate)
    expected = Score(anchors=["total"], **QUICK).fit(summed).predict_proba(summed)
    np.testing.assert_allclose(by_pattern.predict_proba(separate), expected, atol=1e-3)
    assert by_pattern.report_["anchors"] == [{"anchor": "I50*", "codes": ["I50.1", "I50.9"]}]
    row = separate.iloc[[int(np.argmax(COUNTS[:, 0] * COUNTS[:, 1]))]]
    drop = np.diff(by_pattern.phenotype(pd.concat([row.assign(**{"I50.9": 0}), row])).log_odds)
    assert by_pattern.explain(row).codes[-1] == pytest.approx(drop[0], abs=1e-6)
