"""A label-free fit that several phenotypes share."""

import numpy as np
import pytest
from scipy import sparse

from model_core import InputError, Score
from model_core.latent.label_free_fit import LabelFreeFit
from tests.harness.long_tailed import simulate_long_tailed

OPTIONS = {"rank": 4, "cross_validate": False, "threads": 1}


@pytest.fixture(scope="module")
def cohort():
    return simulate_long_tailed(400, 500)


@pytest.fixture(scope="module")
def shared(cohort):
    return Score(**OPTIONS).fit_label_free(*cohort[:2])


def test_a_stored_label_free_fit_gives_the_same_model_as_a_whole_fit(cohort, shared):
    counts, age, truth = cohort
    labels = np.where(np.arange(400) < 60, truth, -1)
    stored = LabelFreeFit.from_state(*shared.to_state())
    whole, built = (
        Score(anchors=[0], **OPTIONS).fit(counts, labels, age, label_free=part)
        for part in (None, stored)
    )
    assert built.predict_proba(counts, age) == pytest.approx(whole.predict_proba(counts, age))


def test_a_model_with_another_column_shares_the_rows_of_the_basis(cohort, shared):
    counts, age, truth = cohort
    wider = sparse.hstack([truth[:, None], counts], format="csr")
    fit = Score(anchors=[0], **OPTIONS)
    fit.fit(wider, None, age, label_free=shared.with_columns(np.arange(-1, 500)))
    loadings = Score.from_state(*fit.to_state())._model.loadings
    assert loadings.own_rows is shared.model.loadings.own_rows is not None
    assert not fit.basis_[0].any()
    for values in (wider[:5], wider[:5].toarray()):
        assert loadings.project(values) == pytest.approx(values @ fit.basis_)


def test_a_label_free_fit_of_another_cohort_is_rejected(cohort, shared):
    with pytest.raises(
        InputError, match="has 500 codes and 1 covariates, but the cohort has 500 and 0"
    ):
        Score(anchors=[0]).fit(cohort[0], label_free=shared)
