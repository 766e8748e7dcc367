"""Rare codes share rows of V, and the rarest codes do not appear in a model at all."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from model_core import Score
from model_core.latent import latent_model
from model_core.latent.rare_code_pooling import match_moments, pool_codes
from tests.model_core import oracle
from tests.model_core.support import QUICK, population, showing, warnings_of

COUNTS, TRUTH, COVARIATES = population()
LABELS = showing(np.arange(200))


def oracle_log_odds(fit, counts, covariates, pooled_basis=None, diagonal=False, bound=None):
    """Return the oracle's Q_1 - Q_0 for the fitted model. The counts must be 0 or 1."""
    terms = fit.anchor_terms_
    has_anchor = counts[list(terms.anchors)].any()
    proxy = 3 * np.tanh((counts @ terms.proxy_weights - terms.proxy_centre) / 3)
    control, case = (
        oracle.maximise(
            counts,
            covariates,
            y,
            fit.basis_,
            fit.offset_ + y * fit.code_effects_,
            fit.theta_,
            diagonal,
            bound,
            pooled_basis,
        )[0]
        for y in (0, 1)
    )
    return case - control + terms.weights @ [has_anchor, proxy, has_anchor * proxy]


@pytest.mark.parametrize(
    "options", [{}, {"pooling": False}, {"covariance": "diagonal"}, {"k_m": 0.5}], ids=str
)
@pytest.mark.slow
def test_gamma_matches_the_oracle(options, monkeypatch):
    monkeypatch.setattr(latent_model, "POOLS", 16)
    # The count transforms leave 0 and 1 unchanged.
    counts, covariates = np.minimum(COUNTS[:300], 1), COVARIATES[:300, 1:2]
    fit = Score(anchors=[0], cross_validate=False, rank=3, **options).fit(
        counts, LABELS[:300], covariates
    )
    stored = fit.to_state()[0]
    assert (len(stored["basis"]) <= 16) == options.get("pooling", True)
    assert len(np.unique(fit.code_effects_)) > 40
    standard = (covariates - covariates.mean()) / covariates.std()
    bound = 0.5 * np.sqrt(np.log(60 / 3)) if "k_m" in options else None
    rows = np.r_[np.argsort(-counts.sum(axis=1))[[0, 40, 200]], counts[:, 0].argmax()]
    gammas = fit.predict_proba(counts[rows], covariates[rows])[:, 1]
    for row, gamma in zip(rows, gammas, strict=True):
        patient = fit, counts[row], standard[row]
        form = {"diagonal": "covariance" in options, "bound": bound}
        pooled = stored["basis"][stored["pools"]]
        assert gamma == pytest.approx(expit(oracle_log_odds(*patient, pooled, **form)), abs=1e-5)
        # Pooling the sum of the rates is an approximation to the model with no pooling.
        assert gamma == pytest.approx(expit(oracle_log_odds(*patient, **form)), abs=0.02)


def test_shared_rows_have_the_mean_and_covariance_of_their_codes():
    rng = np.random.default_rng(0)
    basis, rates = rng.normal(0.3, 1, (400, 4)), rng.exponential(size=400)
    rows, pools = pool_codes(basis, rates, 40, seed=0)
    pooled = match_moments(rows, pools, basis, rates)[pools]
    np.testing.assert_allclose(rates @ pooled, rates @ basis)
    np.testing.assert_allclose(pooled.T * rates @ pooled, basis.T * rates @ basis)


def test_pooling_keeps_the_embeddings_recovery_of_the_true_factors(monkeypatch):
    monkeypatch.setattr(latent_model, "POOLS", 24)
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((1000, 6))
    counts = rng.poisson(np.exp(factors @ rng.normal(0, 0.3, (6, 500)) - 3))
    embeddings = (
        Score(anchors=[0], rank=6, pooling=each).fit_transform(counts) for each in (True, False)
    )
    pooled, unpooled = (
        LinearRegression().fit(each, factors).score(each, factors) for each in embeddings
    )
    assert pooled > unpooled - 0.02 > 0.5


def test_a_pooled_code_keeps_its_own_class_effect():
    rng = np.random.default_rng(0)
    rare = sparse.random_array((1500, 3000), density=0.006, rng=rng).ceil().toarray()
    rare[:, 1234] = rng.binomial(1, 0.06 * TRUTH)
    counts = sparse.csr_array(np.hstack([COUNTS[:, 8:], rare]))
    fit = Score(cross_validate=False, **QUICK).fit(counts, TRUTH)
    assert len(fit.to_state()[0]["basis"]) <= latent_model.POOLS
    patient = np.zeros(counts.shape[1])
    patient[52 + np.array([1234, 7, 8])] = 1
    effects = fit.explain(patient).codes[52 + np.array([1234, 7, 8])]
    assert effects[0] > 1 > 3 * np.abs(effects[1:]).max()


def test_a_model_reveals_no_single_patients_codes_or_extreme_values():
    private = np.zeros((1500, 6))
    private[[0, 0, 1, 2, 3, 4], range(6)] = [1, 9, 2, 1, 40, 1]
    covariates = COVARIATES.copy()
    covariates[0, 0] = 117
    fit = Score(anchors=[0], **QUICK).fit(np.hstack([COUNTS, private]), LABELS, covariates)
    assert not fit.basis_[60:].any()
    assert not fit.code_effects_[60:].any()
    assert not fit.anchor_terms_.proxy_weights[60:].any()
    assert np.ptp(fit.offset_[60:]) == 0
    highest = fit.to_state()[0]["covariate_high"]
    assert highest[0] == 95
    assert highest[2] == np.sort(covariates[:, 2])[-5] < covariates[:, 2].max()


def test_a_code_in_many_rows_of_one_patient_is_still_rare():
    private = (np.arange(1500) < 10)[:, None]
    groups = np.maximum(np.arange(1500), 9)
    fit = Score(anchors=[0], **QUICK).fit(np.hstack([COUNTS, private]), groups=groups)
    assert not fit.basis_[-1].any()


def test_a_tiny_cohort_trains_with_a_warning():
    fit = Score(anchors=[0], **QUICK).fit(COUNTS[:20], TRUTH[:20])
    assert "tiny_cohort" in warnings_of(fit.report_)
