"""Compare each patient's variational solution with independent computations."""

from decimal import Decimal, getcontext

import numpy as np
import pytest
from scipy.special import expit, gammaln, log_expit

from model_core import simulate
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.loadings import Loadings
from tests.model_core import oracle


def true_model(drawn, diagonal=False, bound=None, offset=0.0):
    offsets = np.broadcast_to(offset, len(drawn.basis)).astype(float)
    scale = CovariateScale.of(drawn.covariates, standardise=False)
    return FittedModel(Loadings(drawn.basis, offsets, diagonal, bound), drawn.theta, "none", scale)


@pytest.mark.parametrize("bound", [None, 0.4])
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("setting", ["text", "script"])
def test_elbos_and_gamma_match_scipy(setting, diagonal, bound):
    drawn = simulate(3, 0, n_codes=14, rank=3, setting=setting, offset=-1.0, seed=1)
    offset = np.linspace(-1.5, 0.5, 14)
    model, counts = true_model(drawn, diagonal, bound, offset), drawn.counts.astype(float)
    solved = model.assess(counts, drawn.covariates)[0]
    scored = model.phenotype(counts, drawn.covariates, True, 1)
    assert scored.converged.all()
    for i, (x, u) in enumerate(zip(counts, drawn.covariates, strict=True)):
        (q0, mean0, s0), (q1, mean1, s1) = (
            oracle.maximise(x, u, y, drawn.basis, offset, drawn.theta, diagonal, bound)
            for y in (0, 1)
        )
        prior = drawn.theta.b @ np.r_[1, u]
        ours = solved.elbos[:, i] + x @ offset - gammaln(x + 1).sum() + log_expit([-prior, prior])
        gamma = expit(q1 - q0)
        embedding = (1 - gamma) * mean0 + gamma * mean1
        second_moment = (1 - gamma) * (s0.diagonal() + mean0**2) + gamma * (
            s1.diagonal() + mean1**2
        )
        np.testing.assert_allclose(ours, [q0, q1], atol=1e-5, rtol=0)
        assert scored.gamma[i] == pytest.approx(gamma, abs=1e-5)
        np.testing.assert_allclose(scored.embedding[i], embedding, atol=1e-4)
        np.testing.assert_allclose(
            scored.embedding_sd[i], np.sqrt(second_moment - embedding**2), atol=1e-4
        )
    if bound:
        free = true_model(drawn, diagonal, None, offset).assess(counts, drawn.covariates)[0]
        assert (free.elbos - solved.elbos).max() > 0.01, "the bound was never active"


def test_full_covariance_log_odds_match_quadrature():
    drawn = simulate(15, 0, n_codes=40, rank=2, setting="script", seed=2)
    model = true_model(drawn)
    ours = model.phenotype(drawn.counts.astype(float), drawn.covariates, False, 1).log_odds
    exact = [
        np.diff([oracle.exact_log_joint(x, u, y, drawn.basis, 0, drawn.theta) for y in (0, 1)])[0]
        for x, u in zip(drawn.counts, drawn.covariates, strict=True)
    ]
    assert np.abs(ours - exact).mean() < 0.005


def test_full_covariance_log_odds_match_importance_sampling_at_full_size():
    drawn = simulate(6, 0, setting="script", seed=3)
    model = true_model(drawn)
    solved, ours, _ = model.assess(drawn.counts.astype(float), drawn.covariates)
    spreads = model.loadings.matrices(solved.covariances)
    sampled = np.array(
        [
            [
                oracle.sampled_log_joint(
                    x, u, y, drawn.basis, drawn.theta, solved.means[y, i], spreads[y, i], rng, 8000
                )
                for y, rng in enumerate(map(np.random.default_rng, (i, i)))
            ]
            for i, (x, u) in enumerate(zip(drawn.counts, drawn.covariates, strict=True))
        ]
    )
    assert np.abs(ours - (sampled[:, 1] - sampled[:, 0])).mean() < 0.005


@pytest.mark.parametrize("count", [1e7, 1e9])
def test_log_odds_do_not_cancel_when_a_count_is_huge(count):
    """The diagonal ELBO at the solution, in 50-digit arithmetic."""
    getcontext().prec = 50
    drawn = simulate(1, 0, n_codes=12, rank=3, seed=4)
    counts = drawn.counts.astype(float)
    counts[0, 5] = count
    solved = true_model(drawn, diagonal=True).assess(counts, drawn.covariates)[0]
    exact = np.vectorize(Decimal, otypes=[object])
    basis, precision = exact(drawn.basis), exact(np.linalg.inv(drawn.theta.Lambda))

    def elbo(y):
        mean, variances = exact(solved.means[y, 0]), exact(solved.covariances[y, 0])
        m = mean - exact(drawn.theta.B @ np.r_[1, drawn.covariates[0], y])
        rates = sum(rate.exp() for rate in basis @ mean + basis**2 @ variances / 2)
        spread = sum(s.ln() for s in variances) - precision.diagonal() @ variances
        return exact(counts[0]) @ basis @ mean - rates + (spread - m @ precision @ m) / 2

    assert solved.converged.all()
    assert solved.log_ratios[0] == pytest.approx(float(elbo(1) - elbo(0)), abs=1e-6)
