"""Rare codes share rows of V, and the rarest leave no trace in a model."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from model_core import Score
from model_core.fitting.guarded import background
from tests.model_core import oracle
from tests.model_core.support import QUICK, population, showing, warnings_of

COUNTS, TRUTH, COVARIATES = population()
LABELS = showing(np.arange(200))


@pytest.mark.parametrize("options", [{}, {"covariance": "diagonal"}, {"k_m": 0.5}], ids=str)
def test_gamma_is_the_oracles_for_the_model_written_out_code_by_code(options, monkeypatch):
    monkeypatch.setattr(background, "POOLS", 16)
    # No transform moves 0 or 1.
    counts, covariates = np.minimum(COUNTS[:300], 1), COVARIATES[:300, 1:2]
    fit = Score(anchors=[0], cross_validate=False, rank=3, **options).fit(
        counts, LABELS[:300], covariates
    )
    assert len(np.unique(fit.basis_, axis=0)) <= 16
    assert len(np.unique(fit.code_effects_)) > 40
    standard = (covariates - covariates.mean()) / covariates.std()
    bound = 0.5 * np.sqrt(np.log(60 / 3)) if "k_m" in options else None
    rows = np.argsort(-counts.sum(axis=1))[[0, 40, 200]]
    for row, gamma in zip(
        rows, fit.predict_proba(counts[rows], covariates[rows])[:, 1], strict=True
    ):
        control, case = (
            oracle.maximise(
                counts[row],
                standard[row],
                y,
                fit.basis_,
                fit.offset_ + y * fit.code_effects_,
                fit.theta_,
                "covariance" in options,
                bound,
            )[0]
            for y in (0, 1)
        )
        assert gamma == pytest.approx(expit(case - control), abs=1e-5)


def test_a_pooled_code_still_acts_by_itself():
    rng = np.random.default_rng(0)
    rare = sparse.random_array((1500, 3000), density=0.006, rng=rng).ceil().toarray()
    rare[:, 1234] = rng.binomial(1, 0.06 * TRUTH)
    counts = sparse.csr_array(np.hstack([COUNTS[:, 8:], rare]))
    fit = Score(cross_validate=False, **QUICK).fit(counts, TRUTH)
    assert len(np.unique(fit.basis_, axis=0)) <= background.POOLS
    patient = np.zeros(counts.shape[1])
    patient[52 + np.array([1234, 7, 8])] = 1
    effects = fit.explain(patient).codes[52 + np.array([1234, 7, 8])]
    assert effects[0] > 1 > 3 * np.abs(effects[1:]).max()


def test_nothing_in_a_model_tells_one_patients_codes_or_extremes():
    private = np.zeros((1500, 6))
    private[[0, 0, 1, 2, 3, 4], range(6)] = [1, 9, 2, 1, 40, 1]
    covariates = COVARIATES.copy()
    covariates[0, 0] = 117
    fit = Score(anchors=[0], **QUICK).fit(np.hstack([COUNTS, private]), LABELS, covariates)
    assert not fit.basis_[60:].any()
    assert not fit.code_effects_[60:].any()
    assert np.ptp(fit.offset_[60:]) == 0
    highest = fit.to_state()[0]["covariate_high"]
    assert highest[0] == 95
    assert highest[2] == np.sort(covariates[:, 2])[-5] < covariates[:, 2].max()


def test_many_rows_of_one_patient_are_one_patient():
    private = (np.arange(1500) < 10)[:, None]
    groups = np.maximum(np.arange(1500), 9)
    fit = Score(anchors=[0], **QUICK).fit(np.hstack([COUNTS, private]), groups=groups)
    assert not fit.basis_[-1].any()


def test_a_tiny_cohort_trains_with_a_warning():
    fit = Score(anchors=[0], **QUICK).fit(COUNTS[:20], TRUTH[:20])
    assert "tiny_cohort" in warnings_of(fit.report_)
