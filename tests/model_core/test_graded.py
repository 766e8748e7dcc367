"""Graded labels: the proportional odds regression, its cut points and its report."""

import json
from functools import cache

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy import sparse
from scipy.special import expit
from scipy.stats import norm
from sklearn.metrics import cohen_kappa_score, roc_auc_score

from model_core import InputError, Score, auc_scorer
from model_core.classifier.cut_points import fit_cut_points
from model_core.classifier.predictors import block_prior
from model_core.classifier.priors import PRIORS
from model_core.classifier.regression import sample_slopes
from model_core.inputs.checks import check_cohort
from model_core.report.graded import measure_levels
from model_core.report.schema import FitReport, ModelEvaluation
from model_core.scoring.levels import Levels
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.label_leaks import copies_of_the_label
from model_core.validation.level_agreement import weighted_kappa
from tests.model_core.support import fit_to, gamma_of, population, showing, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:.*ReadOnly.*:UserWarning")
LEVELS = ["none", "mild", "severe"]


def true_levels():
    """The older half of the cases are severe."""
    _, truth, covariates = population()
    return truth * (1 + (covariates[:, 0] > np.median(covariates[truth == 1, 0])))


def showing_levels(rows):
    return np.where(showing(rows) < 0, -1, true_levels())


def probabilities(fit):
    return fit.predict_proba(population()[0], population()[2])


def quick_fit(labels, given=None, levels=LEVELS, **options):
    return fit_to(labels, given, levels=levels, cross_validate=False, **options)


@cache
def validated():
    return fit_to(showing_levels(np.arange(200)), levels=LEVELS)


@pytest.mark.parametrize("counts", [(14, 7, 5, 4), (18, 0, 12, 0)], ids=["all", "two unseen"])
def test_the_sampler_matches_quadrature_of_the_proportional_odds_posterior(counts):
    rng = np.random.default_rng(0)
    levels = np.repeat(np.arange(4), counts)
    features = np.column_stack([np.ones(30), levels / 2 + rng.standard_normal(30)])
    # The grid of a distance is uniform in its square root, since an unseen level's is near zero.
    axis, roots = np.linspace(-3, 3.5, 19), np.arange(0.075, 3, 0.15)
    grid = np.stack(np.meshgrid(axis, axis, roots, roots), axis=-1).reshape(-1, 4)
    weights, distances = grid[:, :2], grid[:, 2:] ** 2
    cuts = np.pad(distances.cumsum(axis=1), ((0, 0), (1, 0)))
    cuts = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    log_odds = weights @ features.T
    likelihood = expit(log_odds - cuts[:, levels]) - expit(log_odds - cuts[:, levels + 1])
    on_distances = norm.pdf(distances, PRIORS.cut_distance.mean, PRIORS.cut_distance.sd)
    posterior = np.hstack([likelihood, norm.pdf(weights), on_distances, grid[:, 2:]]).prod(axis=1)

    no_codes, prior = sparse.csr_array((30, 0)), block_prior(2, sd=1.0)
    means = [sample_slopes(features, no_codes, levels, 4, prior, seed)[0] for seed in range(10)]
    expected = np.average(weights, axis=0, weights=posterior)
    assert np.mean(means, axis=0) == pytest.approx(expected, abs=0.02)


def test_cut_points_recover_the_true_ones_from_weighted_charts():
    rng = np.random.default_rng(0)
    log_odds, true_cuts = rng.normal(-1, 2, 40_000), np.array([0, 0.7, 2.5])
    levels = ((log_odds + rng.logistic(size=len(log_odds)))[:, None] > true_cuts).sum(axis=1)
    chances = np.where(levels == 3, 1, 0.25)
    drawn = rng.random(len(levels)) < chances
    fitted = fit_cut_points(levels[drawn], log_odds[drawn], 1 / chances[drawn], 4)
    assert fitted == pytest.approx(true_cuts, abs=0.08)


def test_kappa_matches_scikit_learn():
    rng = np.random.default_rng(0)
    levels, weights = rng.choice([0, 1, 3], 80), rng.exponential(size=80)
    predicted = np.clip(levels + rng.integers(-1, 2, 80), 0, 3)
    charts = ScoredCharts.unstratified(np.minimum(levels, 1), np.zeros(80), weights)
    kappa = weighted_kappa(charts, levels, predicted)
    expected = cohen_kappa_score(levels, predicted, weights="quadratic", sample_weight=weights)
    assert kappa["low"] < kappa["value"] == pytest.approx(expected)
    assert kappa["value"] < kappa["high"] < 1


@pytest.mark.slow
def test_the_slopes_learn_from_the_higher_levels():
    levels, is_case = true_levels(), true_levels() > 0
    binary = fit_to(showing(np.arange(200)), cross_validate=False)
    graded_auc, binary_auc = (
        roc_auc_score(levels[is_case] == 2, gamma_of(fit)[is_case]) for fit in (validated(), binary)
    )
    assert graded_auc > binary_auc + 0.05
    by_level = probabilities(validated())
    assert by_level.min() >= 0
    assert by_level.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert np.array_equal(1 - gamma_of(validated()), by_level[:, 0])
    assert by_level.mean(axis=0) == pytest.approx(np.bincount(levels) / len(levels), abs=0.04)
    assert "too_few_at_level" not in warnings_of(validated().report_)


def test_two_levels_are_a_binary_label_with_names():
    labels = showing(np.arange(100))
    named, binary = quick_fit(labels, levels=["no", "yes"]), quick_fit(labels, levels=None)
    assert np.array_equal(probabilities(named), probabilities(binary))
    assert "graded" not in binary.report_


@pytest.mark.slow
def test_an_evaluation_measures_each_cut():
    counts, _, covariates = population()
    fit, rows, levels = validated(), np.arange(200, 1500), true_levels()
    evaluation = fit.evaluate(counts[rows], levels[rows], covariates[rows])
    assert TypeAdapter(ModelEvaluation).validate_python(evaluation, strict=True) == evaluation
    assert TypeAdapter(FitReport).validate_python(fit.report_, strict=True) == fit.report_
    severe, is_severe = evaluation["graded"]["cuts"][1], levels[rows] == 2
    assert severe["auc"]["value"] == pytest.approx(roc_auc_score(is_severe, gamma_of(fit)[rows]))
    assert severe["observed"]["value"] == pytest.approx(is_severe.mean())
    assert severe["predicted"] == pytest.approx(probabilities(fit)[rows, 2].mean())
    predicted = fit.predict(counts[rows], covariates[rows])
    kappa = cohen_kappa_score(levels[rows], predicted, weights="quadratic")
    assert evaluation["graded"]["kappa"]["value"] == pytest.approx(kappa)
    reported = fit.report_["graded"]
    assert reported["kappa"]["low"] < kappa < reported["kappa"]["high"]
    assert reported["cuts"][0]["auc"] == fit.report_["performance"]["auc"]
    mean_auc = np.mean([cut["auc"]["value"] for cut in evaluation["graded"]["cuts"]])
    given = {"covariates": covariates[rows]}
    assert auc_scorer(fit, counts[rows], levels[rows], **given) == pytest.approx(mean_auc)
    assert fit.score(counts[rows], levels[rows], **given) == (predicted == levels[rows]).mean()


@pytest.mark.slow
def test_cut_points_are_stored_and_recalibrated():
    counts, _, covariates = population()
    arrays, values = validated().to_state()
    fit = Score.from_state(arrays, json.loads(json.dumps(values)))
    assert np.array_equal(probabilities(fit), probabilities(validated()))
    with pytest.raises(InputError, match="cut points do not increase"):
        Score.from_state(arrays | {"cut_points": np.array([0.0, -1.0])}, values)

    assert fit.recalibrate(threshold=0.3).report_["graded"] == fit.report_["graded"]
    rarer = fit.recalibrate(prevalence=0.05)
    assert np.array_equal(rarer.levels_.cut_points, fit.levels_.cut_points)
    assert rarer.report_["graded"]["kappa"] is None  # it was measured at another prevalence

    milder = np.where(np.arange(1500) % 4, np.minimum(true_levels(), 1), true_levels())
    moved = fit.recalibrate(counts, milder, covariates)
    assert probabilities(moved).mean(axis=0) == pytest.approx(np.bincount(milder) / 1500, abs=0.002)
    assert moved.report_["graded"]["cuts"][1]["cut_point"] == moved.levels_.cut_points[1]
    no_severe = moved.recalibrate(counts, np.minimum(milder, 1), covariates)
    assert "'severe'" in warnings_of(no_severe.report_)["too_few_at_level"]


@pytest.mark.slow
def test_a_level_that_few_charts_have_gets_a_warning_and_no_figures():
    labels = np.minimum(showing_levels(np.arange(150)), 1)
    labels[np.flatnonzero(labels == 1)[:3]] = 3
    fit = fit_to(labels, levels=[*LEVELS, "critical"])
    message = warnings_of(fit.report_)["too_few_at_level"]
    assert "No chart has the level 'severe', so its probability comes from a prior" in message
    assert "Fewer than 5 reviewed patients have the level 'critical'" in message
    assert 0 < probabilities(fit)[:, 2].mean() < 0.01
    has_figures = [bool(cut["auc"] or cut["calibration"]) for cut in fit.report_["graded"]["cuts"]]
    assert has_figures == [True, False, False]


def test_no_share_shows_how_many_patients_have_a_rare_level():
    levels = np.repeat(np.arange(4), [20, 3, 10, 10])
    charts = ScoredCharts.unstratified(np.minimum(levels, 1), levels - 1.0, np.ones(43))
    cuts = measure_levels(Levels(tuple("abcd"), np.arange(3.0)), charts, levels)["cuts"]
    assert all(cut["auc"] for cut in cuts)
    assert [bool(cut["observed"] or cut["calibration"]) for cut in cuts] == [True, False, True]


def test_a_copy_of_a_higher_level_is_a_leak():
    counts, _, covariates = population()
    leaky = np.column_stack([covariates, true_levels() == 2])
    cohort = check_cohort(counts, showing_levels(np.arange(200)), leaky, n_levels=3)
    assert copies_of_the_label(cohort, ()) == (set(), {3})


def test_with_no_labels_the_higher_levels_are_equally_common():
    fit = quick_fit(None)
    assert np.array_equal(gamma_of(fit), gamma_of(quick_fit(None, levels=None)))
    _, mild, severe = probabilities(fit).mean(axis=0)
    assert mild == pytest.approx(severe)
    assert "equally common" in warnings_of(fit.report_)["too_few_at_level"]


def test_known_cases_give_the_shares_of_the_higher_levels():
    labels = np.full(1500, -1)
    labels[np.flatnonzero(true_levels())[:40]] = [1] * 30 + [2] * 10
    fit = quick_fit(labels)
    _, mild, severe = probabilities(fit).mean(axis=0)
    assert mild / severe == pytest.approx(30.5 / 10.5)
    assert "list of known cases" in warnings_of(fit.report_)["too_few_at_level"]


def test_cut_points_follow_the_sampling_weights():
    levels = true_levels()
    chances = np.where(levels == 2, 0.8, 0.1)
    drawn = np.random.default_rng(0).random(1500) < chances
    design = {"sampling_weight": np.where(drawn, 1 / chances, np.nan)}
    _, mild, severe = probabilities(quick_fit(np.where(drawn, levels, -1), design)).mean(axis=0)
    totals = np.bincount(levels[drawn], chances[drawn] ** -PRIORS.weight_power)
    assert severe / mild == pytest.approx(totals[2] / totals[1], rel=0.25)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([0, 3], {}, "row 1 is not the number of a level, from 0 to 2"),
        ([0, 1.5], {}, "row 1 is not the number of a level"),
        (["none", "mild"], {}, "row 0 is not the number of a level"),
        ([1, 2], {}, "every one is above the lowest level"),
        ([0, 2], {"method": "paper"}, "paper method is for binary labels"),
        ([0, 1], {"levels": ["one"]}, "from 2 to 20 different names"),
        ([0, 1], {"levels": ["a", "a"]}, "from 2 to 20 different names"),
        ([0, 1], {"levels": [1, 2, 3]}, "as text"),
    ],
)
def test_invalid_levels_are_rejected(labels, options, message):
    with pytest.raises(InputError, match=message):
        Score(**{"levels": LEVELS} | options).fit(np.ones((2, 3)), labels)
