import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from model_core import InputError, Score, simulate_ehr
from model_core.latent import basis as bases
from model_core.latent import latent_model


def assert_same(left, right):
    np.testing.assert_allclose(left.gamma, right.gamma, atol=1e-6, rtol=0)
    np.testing.assert_allclose(left.embedding, right.embedding, atol=1e-6, rtol=0)


@given(rows=st.lists(st.integers(0, 699), min_size=1, max_size=40))
def test_a_patient_scores_the_same_alone_and_in_any_batch(guarded, ehr, rows):
    batch = guarded.phenotype(ehr.counts[rows], ehr.covariates[rows])
    alone = guarded.phenotype(ehr.counts[rows[-1:]].toarray(), ehr.covariates[rows[-1:]])
    assert batch.gamma[-1] == pytest.approx(alone.gamma[0], abs=1e-9)
    np.testing.assert_allclose(batch.embedding[-1], alone.embedding[0], atol=1e-6, rtol=0)


def test_threads_and_chunks_keep_rows_in_order(guarded, ehr):
    whole = guarded.phenotype(ehr.counts, ehr.covariates)
    backwards = guarded.phenotype(ehr.counts[::-1], ehr.covariates[::-1])
    np.testing.assert_allclose(whole.gamma, backwards.gamma[::-1], atol=1e-9)
    assert guarded.predict_proba(np.empty((0, 208)), np.empty((0, 3))).shape == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guarded", "paper"])
def test_dense_sparse_and_threads_give_the_same_fit(method):
    ehr = simulate_ehr(1100, 60, seed=1)
    options = {"method": method, "rank": 4, "max_em_steps": 2, "cross_validate": False}
    one = Score(threads=1, **options).fit(ehr.counts.toarray(), ehr.labels, ehr.covariates)
    labels = np.where(ehr.labels < 0, np.nan, ehr.labels)
    two = Score(threads=2, **options).fit(sparse.coo_matrix(ehr.counts), labels, ehr.covariates)
    assert_same(*(fit.phenotype(ehr.counts[:50], ehr.covariates[:50]) for fit in (one, two)))


def test_directions_from_the_codes_that_vary_most_are_nearly_those_from_all(ehr, monkeypatch):
    counts, weights = ehr.counts.astype(float), np.linspace(1, 2, 208)
    exact = PCA(3).fit(counts.toarray() * weights).components_.T * weights[:, None]

    def cosines():
        return np.cos(linalg.subspace_angles(bases.principal_directions(counts, 3, weights), exact))

    assert cosines() == pytest.approx(1)
    monkeypatch.setattr(bases, "_MAX_CODES_FOR_GRAM", 100)
    assert 0.995 < cosines().min() < 1 - 1e-9


def test_the_scikit_learn_conventions_hold(guarded, ehr):
    counts, covariates = ehr.counts[:60], ehr.covariates[:60]
    probabilities = guarded.predict_proba(counts, covariates=covariates)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert guarded.transform(counts, covariates=covariates).shape == (60, 9)
    predicted = guarded.predict(counts, covariates=covariates)
    assert 0 < predicted.sum() == (probabilities[:, 1] >= guarded.threshold_).sum()
    with pytest.raises(NotFittedError):
        clone(guarded).predict_proba(counts, covariates)


def test_explanations_equal_rescoring_without_the_code(guarded, ehr):
    row = int(np.argmax(ehr.counts[:, [1]].toarray()))
    x, u = ehr.counts[[row]].toarray()[0], ehr.covariates[row]
    explained = guarded.explain(x, u)

    def log_odds(counts, covariates):
        return guarded.phenotype([counts], [covariates]).log_odds[0]

    for code in range(len(x)):
        without = np.where(np.arange(len(x)) == code, 0, x)
        effect = log_odds(x, u) - log_odds(without, u)
        assert explained.codes[code] == pytest.approx(effect, abs=1e-6)
    for k in range(3):
        typical = np.where(np.arange(3) == k, ehr.covariates.mean(axis=0), u)
        effect = log_odds(x, u) - log_odds(x, typical)
        assert explained.covariates[k] == pytest.approx(effect, abs=1e-6)
    assert explained.codes[1] > 0.5


def test_only_patients_unlike_the_cohort_are_flagged(guarded):
    fresh = simulate_ehr(700, 0, seed=3)
    assert guarded.phenotype(fresh.counts, fresh.covariates).unusual.mean() < 0.02
    counts, covariates = np.zeros((4, 208)), np.tile([70, 1, 4], (4, 1))
    counts[1, ::2], counts[2, 9], covariates[3, 0] = 5, 1e7, 700
    assert guarded.phenotype(counts, covariates).unusual.tolist() == [False, True, True, True]


def test_suggested_charts_are_distinct_and_uncertain(guarded, ehr):
    rows = guarded.suggest(ehr.counts, ehr.covariates, count=10)
    distance_from_even_odds = np.abs(guarded.phenotype(ehr.counts, ehr.covariates).log_odds)
    assert len(set(rows)) == 10
    assert distance_from_even_odds[rows].max() < np.quantile(distance_from_even_odds, 0.1)
    assert len(set(guarded.suggest(np.zeros((30, 208)), np.ones((30, 3)), count=5))) == 5


def test_state_survives_json(guarded, ehr):
    arrays, values = guarded.to_state()
    restored = Score.from_state(arrays, json.loads(json.dumps(values, allow_nan=False)))
    assert_same(*(f.phenotype(ehr.counts[:20], ehr.covariates[:20]) for f in (guarded, restored)))
    assert (restored.report_, restored.threshold_) == (guarded.report_, guarded.threshold_)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("Lambda", np.negative, "not positive definite"),
        ("B", np.transpose, "wrong shape"),
        ("offset", lambda array: array * np.nan, "not finite"),
        ("covariate_sd", np.zeros_like, "covariate scales"),
    ],
)
def test_damaged_state_is_rejected(guarded, name, damage, cause):
    arrays, values = guarded.to_state()
    with pytest.raises(InputError, match=cause):
        Score.from_state(arrays | {name: damage(arrays[name])}, values)


def test_a_fit_that_runs_out_of_steps_warns(ehr, monkeypatch):
    monkeypatch.setattr(latent_model, "_MAX_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="the fit without labels"):
        fit = Score(rank=4, cross_validate=False).fit(ehr.counts, ehr.labels)
    assert "not_converged" in [warning["code"] for warning in fit.report_["warnings"]]


def test_progress_rises_to_one(ehr):
    fractions = []
    Score(rank=3).fit(
        ehr.counts, ehr.labels, progress=lambda _, fraction: fractions.append(fraction)
    )
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
