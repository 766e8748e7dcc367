import numpy as np
import pytest
from scipy import optimize
from sklearn.metrics import roc_auc_score

from model_core import Score, simulate
from model_core.datatypes import Theta
from model_core.latent import e_step
from model_core.latent.e_step import EStepProblem, Shard
from model_core.latent.em import EM, flat_start
from model_core.scoring.loadings import Loadings
from model_core.scoring.paper_coefficient_bound import CoefficientBound
from tests.model_core import oracle


def small(setting="script", n_patients=200, n_labelled=40):
    return simulate(n_patients, n_labelled, n_codes=30, rank=3, setting=setting, seed=5)


def fit_paper(drawn, **options):
    return Score("paper", basis=drawn.basis, **options).fit(
        drawn.counts, drawn.labels, drawn.covariates
    )


@pytest.mark.parametrize("setting", ["text", "script"])
@pytest.mark.parametrize("covariance", ["diagonal", "full"])
@pytest.mark.parametrize("unlabelled_weight", [1.0, 0.2])
def test_every_plain_m_step_raises_the_objective(
    setting, covariance, unlabelled_weight, monkeypatch
):
    """This bypasses the step shortening in `EM.run`, which would hide a wrong M-step."""
    monkeypatch.setattr(e_step, "TRAINING_TOLERANCE", 1e-7)
    drawn = small(setting)
    loadings = Loadings(drawn.basis, np.zeros(30), covariance == "diagonal")
    design = np.column_stack([np.ones(200), drawn.covariates])
    problem = EStepProblem(loadings, True, unlabelled_weight)
    em = EM(problem, Shard.of(drawn.counts, loadings, design, drawn.labels))
    theta, objective = flat_start(drawn.basis, 2), []
    for _ in range(12):
        sums = next(em.iterate(theta)).sums
        objective.append(sums.objective)
        theta = em.m_step(theta, sums)
    assert (np.diff(objective) > 0).all()


@pytest.mark.parametrize("bounds", [{}, {"k_m": 0.6}, {"k_b": 0.3}])
def test_the_reported_objective_never_falls(bounds):
    objective = fit_paper(small(n_patients=80), max_em_steps=4, **bounds).report_["em"]["objective"]
    assert (np.diff(objective) >= 0).all()
    assert objective[-1] > objective[0]


@pytest.mark.slow
def test_the_supervised_estimator_is_a_maximum_of_the_papers_elbo():
    drawn = simulate(12, 12, n_codes=12, rank=2, setting="text", offset=-1, seed=6)
    theta = fit_paper(drawn, max_em_steps=0).theta_

    def total(candidate):
        return sum(
            oracle.maximise(x, u, y, drawn.basis, 0, candidate, diagonal=True)[0]
            for x, u, y in zip(drawn.counts, drawn.covariates, drawn.labels, strict=True)
        )

    best = total(theta)
    for factor in (0.9, 1.1):
        assert total(Theta(theta.B * factor, theta.Lambda, theta.b)) < best
        assert total(Theta(theta.B, theta.Lambda * factor, theta.b)) < best
        assert total(Theta(theta.B, theta.Lambda, theta.b + factor - 1)) < best


def test_the_bounded_m_step_matches_slsqp():
    rng = np.random.default_rng(7)
    basis, design = rng.normal(size=(9, 2)), np.column_stack([np.ones(6), rng.normal(size=6)])
    bound, free = CoefficientBound(0.8, basis, design), rng.normal(size=(2, 3))
    gram, covariance = bound.rows.T @ bound.rows, np.array([[1.0, 0.4], [0.4, 2.0]])

    def loss(flat):
        gap = flat.reshape(2, 3) - free
        return np.trace(np.linalg.solve(covariance, gap) @ gram @ gap.T)

    def slack(flat):
        log_rates = (basis @ flat.reshape(2, 3) @ bound.rows.T).ravel()
        limit = 0.8 * np.sqrt(np.log(9 / 2))
        norm = np.linalg.norm(flat.reshape(2, 3), 2)
        return np.r_[limit - log_rates, limit + log_rates, 0.8 * np.sqrt(2) - norm]

    best = optimize.minimize(
        loss,
        np.full(6, 0.01),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    assert slack(free.ravel()).min() < 0
    np.testing.assert_allclose(bound.project(free, gram, covariance).ravel(), best.x, atol=1e-5)


@pytest.mark.parametrize("method", ["paper", "guarded"])
def test_a_fit_respects_k_b(method):
    drawn = small(n_patients=80)
    fit = Score(method, basis=drawn.basis, k_b=0.1, max_em_steps=2, cross_validate=False)
    fit.fit(drawn.counts, drawn.labels, drawn.covariates)
    assert np.linalg.norm(fit.theta_.B, 2) <= 0.1 * np.sqrt(3) * (1 + 1e-9)


def test_without_labels_the_paper_method_is_the_unsupervised_ablation():
    fit = fit_paper(small(n_labelled=0))
    assert fit.report_["em"]["objective"][-1] > fit.report_["em"]["objective"][0]
    assert np.abs(fit.theta_.class_effect).max() > 0.1
    assert "unsupervised" in [warning["code"] for warning in fit.report_["warnings"]]


def test_the_paper_basis_holds_the_anchors_and_the_embeddings_leading_directions():
    drawn = small()
    embeddings = np.random.default_rng(8).normal(size=(30, 6))
    embeddings[3] = np.nan
    fit = Score("paper", embeddings=embeddings, anchors=[3, 7], rank=5, max_em_steps=0)
    basis = fit.fit(drawn.counts, drawn.labels, drawn.covariates).basis_ * np.sqrt(5 / 30)
    expected = np.column_stack([np.eye(30)[:, [3, 7]], np.linalg.svd(np.nan_to_num(embeddings))[0]])
    np.testing.assert_allclose(basis.T @ basis, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(basis @ basis.T @ expected[:, :5], expected[:, :5], atol=1e-12)
    assert fit.report_["embedding_coverage"] == {"covered": 29, "codes": 30}


@pytest.mark.slow
def test_unlabelled_rows_improve_on_the_supervised_estimator_in_the_papers_setting():
    def errors(drawn, steps):
        fit, norm = fit_paper(drawn, max_em_steps=steps), np.linalg.norm
        scored = fit.phenotype(drawn.counts[100:2100], drawn.covariates[100:2100])
        estimated, truth = scored.embedding, drawn.true_embedding[100:2100]
        return (
            norm(fit.theta_.B - drawn.theta.B) / norm(drawn.theta.B),
            norm(fit.theta_.Lambda - drawn.theta.Lambda) / norm(drawn.theta.Lambda),
            1 - roc_auc_score(drawn.true_labels[100:2100], scored.gamma),
            1 - ((estimated * truth).sum(1) / norm(estimated, axis=1) / norm(truth, axis=1)).mean(),
        )

    cohorts = (simulate(5000, 100, seed=seed) for seed in range(3))
    supervised, semi = np.mean([[errors(d, 0), errors(d, 20)] for d in cohorts], axis=0)
    assert semi[0] <= 0.45
    assert semi[1] <= 0.13
    assert semi[3] <= 0.02
    assert (semi[:3] < supervised[:3]).all()
