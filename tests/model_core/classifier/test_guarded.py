from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

from model_core import Score, simulate
from model_core.classifier import cross_validation
from model_core.classifier.cross_validation import supported_steps
from model_core.classifier.regression_to_parameters import ClassEffect
from model_core.classifier.supervised_start import SupervisedStart
from model_core.kernel import gibbs
from model_core.kernel.polya_gamma import polya_gamma


def held_out_auc(fit, counts, truth, covariates=None):
    covariates = None if covariates is None else covariates[100:]
    return roc_auc_score(truth[100:], fit.predict_proba(counts[100:], covariates)[:, 1])


def test_the_sampler_matches_importance_sampling_from_the_prior():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3, 15))
    features[2, ::4] = 0
    signs = np.sign(features[2] + 0.7 * rng.normal(size=15))
    prior = gibbs.GibbsPrior(
        mean=np.array([0.3, 0.0, 0.0]),
        sd=np.array([1.0, 1.0, 0.5]),
        group=np.array([gibbs.NO_GROUP, 0, 0]),
        strong_odds=np.array([0.0, 0.0, 0.25]),
        strong_mean=np.array([0.0, 0.0, 1.0]),
        strong_sd=np.array([0.0, 0.0, 1.0]),
    )
    draws = rng.normal(size=(300_000, 3)) * prior.sd
    draws[:, 1:] *= rng.lognormal(np.log(0.5), 0.6, (len(draws), 1))
    draws[:, 2] += rng.binomial(1, 0.2, len(draws)) * rng.normal(1, 1, len(draws))
    draws += prior.mean
    likelihood = expit(draws @ features * signs).prod(axis=1)
    dense_then_sparse = gibbs.SparseFeatures.of(features[:2].T, sparse.csr_array(features[2:].T))
    no_cuts = np.zeros(0, dtype=int)
    mean, posterior_draws = gibbs.sample(dense_then_sparse, signs, prior, no_cuts, 60_000, rng)
    np.testing.assert_allclose(mean, likelihood @ draws / likelihood.sum(), atol=0.03)
    np.testing.assert_allclose(
        posterior_draws.T @ posterior_draws[:, 2] / len(posterior_draws),
        np.average(draws * draws[:, 2:], axis=0, weights=likelihood),
        atol=0.15,
    )


@pytest.mark.parametrize("log_odds", [1e-6, -1.5, 3.2, 9.0, 200.0])
def test_polya_gamma_draws_have_the_known_laplace_transform(log_odds):
    rng = np.random.default_rng(0)
    draws = np.array([polya_gamma(log_odds, rng) for _ in range(10_000)])
    mean = np.tanh(log_odds / 2) / (2 * log_odds)
    assert draws.mean() == pytest.approx(mean, rel=0.025)
    for rate in (0.5 / mean, 2 / mean):
        expected = np.cosh(log_odds / 2) / np.cosh(np.sqrt(log_odds**2 / 4 + rate / 2))
        assert np.exp(-rate * draws).mean() == pytest.approx(expected, abs=0.007)


def test_a_strong_code_is_found_with_no_anchor():
    drawn = simulate(600, 100, n_codes=80, rank=5, setting="script", seed=1)
    rng = np.random.default_rng(1)
    truth, counts = rng.binomial(1, 0.3, 600), drawn.counts.copy()
    counts[:, 17] = rng.poisson(0.1 + 1.8 * truth)
    fit = Score(rank=4).fit(counts, np.where(np.arange(600) < 100, truth, -1))
    assert fit.report_["top_codes"][0]["code"] == "code 17"
    assert held_out_auc(fit, counts, truth) > roc_auc_score(truth[100:], counts[100:, 17]) - 0.03


def test_counts_are_transformed_only_when_they_are_not_poisson():
    drawn = simulate(600, 100, n_codes=60, rank=5, seed=2)
    noisy = np.random.default_rng(2).negative_binomial(0.5, 0.5 / (0.5 + drawn.counts + 1e-9))
    poisson, dispersed = (
        Score(basis=drawn.basis, cross_validate=False).fit(counts, drawn.labels, drawn.covariates)
        for counts in (drawn.counts, noisy)
    )
    assert poisson.report_["count_transform"] == "none"
    assert dispersed.report_["count_transform"] != "none"


def test_one_huge_count_does_not_dominate_a_score(guarded, ehr):
    counts = ehr.counts[:50].toarray()
    before = guarded.phenotype(counts, ehr.covariates[:50]).log_odds
    counts[:, 100] = 50_000
    after = guarded.phenotype(counts, ehr.covariates[:50]).log_odds
    assert np.corrcoef(before, after)[0, 1] > 0.95
    assert np.abs(after - before).mean() < 1


def test_the_served_model_gives_the_log_odds_of_the_regression(ehr, monkeypatch):
    requested, build_model = [], ClassEffect.build_model

    def record(self, log_odds, *rest):
        requested.append(log_odds)
        return build_model(self, log_odds, *rest)

    monkeypatch.setattr(ClassEffect, "build_model", record)
    fit = Score(anchors=[0], rank=9, cross_validate=False)
    served = fit.fit(ehr.counts, ehr.labels, ehr.covariates).phenotype(ehr.counts, ehr.covariates)
    assert np.abs(served.log_odds - requested[0]).mean() < 0.05 * requested[0].std()


def test_steps_are_kept_only_if_their_gain_is_significant():
    rng = np.random.default_rng(3)
    truth = rng.uniform(0.02, 0.98, 400)
    labels, good = rng.binomial(1, truth), logit(truth)
    poor = 0.5 * good + rng.normal(0, 1, 400)
    steps_for = partial(supported_steps, labels, np.ones(400))
    assert steps_for({0: poor, 1: (poor + good) / 2, 4: good, 8: good}) in (1, 4)
    assert steps_for({0: good, 4: poor}) == 0
    lucky = good + np.where(np.arange(400) < 2, 8 * (2 * labels - 1), 0)
    assert steps_for({0: good, 4: lucky}) == 0


def test_a_step_towards_the_prevalence_of_enriched_charts_is_not_kept():
    rng = np.random.default_rng(3)
    among_charts = rng.normal(0, 1, 400)
    labels = rng.binomial(1, expit(among_charts))
    by_steps = {0: among_charts - np.log(20), 1: among_charts}
    assert supported_steps(labels, np.ones(400), by_steps) == 1
    assert supported_steps(labels, np.where(labels, 1.0, 20.0), by_steps) == 0


@pytest.mark.slow
def test_the_threshold_suits_the_final_model_when_folds_take_other_steps(monkeypatch):
    regress = SupervisedStart._regress
    monkeypatch.setattr(SupervisedStart, "_regress", lambda *arguments: regress(*arguments) / 4)
    monkeypatch.setattr(
        cross_validation,
        "supported_steps",
        lambda labels, _, by_steps: 0 if len(labels) == 400 else max(by_steps),
    )
    drawn = simulate(1200, 400, n_codes=60, rank=12, seed=4)
    fit = Score(basis=drawn.basis, max_em_steps=4, target_specificity=0.9)
    gamma = fit.fit(drawn.counts, drawn.labels, drawn.covariates).predict_proba(
        drawn.counts, drawn.covariates
    )[:, 1]
    assert (gamma[drawn.true_labels == 0] < fit.threshold_).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_em_steps_are_taken_when_they_help(monkeypatch):
    """The start is given a deliberate error, which EM can correct."""
    error = np.r_[0, 0, 0, np.full(11, 0.15)]
    regress = SupervisedStart._regress
    monkeypatch.setattr(
        SupervisedStart, "_regress", lambda *arguments: regress(*arguments) / 3 + error
    )
    drawn = simulate(500, 200, n_codes=60, rank=12, seed=4)
    start, stepped = (
        Score(basis=drawn.basis, max_em_steps=steps).fit(
            drawn.counts, drawn.labels, drawn.covariates
        )
        for steps in (0, 4)
    )
    assert stepped.report_["em"]["steps"] > 0
    errors = [
        np.mean((f.predict_proba(drawn.counts, drawn.covariates)[:, 1] - drawn.true_labels) ** 2)
        for f in (start, stepped)
    ]
    assert errors[1] < errors[0]


@pytest.mark.parametrize("rank", [2, 3, 7])
def test_the_basis_has_the_requested_rank(ehr, rank):
    embeddings = np.random.default_rng(5).normal(size=(208, 8))
    fit = Score(anchors=(0, 1), embeddings=embeddings, rank=rank, cross_validate=False)
    basis = fit.fit(ehr.counts, ehr.labels).basis_
    assert basis.shape == (208, rank)
    assert not basis[:2].any()
