"""Weighted estimates and their intervals, against a survey library and a known truth."""

import numpy as np
import polars as pl
import pytest
import svy
from scipy import optimize, stats
from sklearn import metrics

from model_core import InputError, evaluate, sample_charts
from model_core.classifier.threshold_choice import choose_threshold
from model_core.inputs.options import ThresholdTarget
from model_core.sampling.stratified_draw import draw_charts

RATES = ("prevalence", "sensitivity", "specificity", "ppv", "npv")


def cohort(n=20_000, shape=0.15, seed=0):
    rng = np.random.default_rng(seed)
    gamma = rng.beta(shape, 2, n)
    return rng.binomial(1, gamma), gamma


def reviewed(truth, drawn):
    design = {"sampling_weight": drawn.sampling_weight, "sampling_stratum": drawn.sampling_stratum}
    return np.where(np.isnan(drawn.sampling_weight), -1, truth), design


def true_rates(truth, flagged):
    case = truth == 1
    hits = case, flagged[case], ~flagged[~case], case[flagged], ~case[~flagged]
    return dict(zip(RATES, map(np.mean, hits), strict=True))


def test_estimates_and_their_widths_agree_with_a_survey_library():
    truth, gamma = cohort(shape=1)
    drawn = sample_charts(gamma, 2500)
    labels, design = reviewed(truth, drawn)
    ours = evaluate(labels, gamma, 0.4, **design)["estimates"]
    y, flag = truth[drawn.rows] * 1.0, (gamma[drawn.rows] >= 0.4) * 1.0
    ratios = {
        "prevalence": (y, y * 0 + 1),
        "sensitivity": (y * flag, y),
        "specificity": ((1 - y) * (1 - flag), 1 - y),
        "ppv": (y * flag, flag),
        "npv": ((1 - y) * (1 - flag), 1 - flag),
    }
    for name, (top, bottom) in ratios.items():
        table = pl.DataFrame(
            {"top": top, "bottom": bottom, **{k: v[drawn.rows] for k, v in design.items()}}
        )
        sample = svy.Sample(table, svy.Design(stratum="sampling_stratum", wgt="sampling_weight"))
        (theirs,) = sample.estimation.ratio(y="top", x="bottom").estimates
        assert ours[name]["value"] == pytest.approx(theirs.est, abs=1e-9)
        assert ours[name]["high"] - ours[name]["low"] == pytest.approx(
            theirs.uci - theirs.lci, rel=0.15
        )


def test_weighted_scores_and_curves_match_scikit_learn():
    truth, gamma = cohort()
    drawn = sample_charts(gamma.round(2), 300)
    labels, design = reviewed(truth, drawn)
    ours = evaluate(labels, gamma.round(2), 0.4, **design)
    charts = truth[drawn.rows], gamma.round(2)[drawn.rows]
    scorers = {
        "auc": metrics.roc_auc_score,
        "pr_auc": metrics.average_precision_score,
        "brier": metrics.brier_score_loss,
    }
    for name, scorer in scorers.items():
        assert ours[name]["value"] == pytest.approx(
            scorer(*charts, sample_weight=drawn.sampling_weight[drawn.rows])
        )
    roc = pl.DataFrame(ours["roc"])
    assert metrics.auc(roc["fpr"], roc["tpr"]) == pytest.approx(ours["auc"]["value"])


@pytest.mark.parametrize("cases", [1, 4, 30])
def test_with_equal_weights_the_interval_is_the_mid_p_binomial_one(cases):
    result = evaluate(np.arange(100) < cases, np.full(100, 0.5), 0.5)["estimates"]["prevalence"]

    def limit(level):
        def mid_p(p):
            return stats.binom.sf(cases, 100, p) + stats.binom.pmf(cases, 100, p) / 2 - level

        return optimize.brentq(mid_p, 0, 1)

    assert [result["low"], result["high"]] == pytest.approx([limit(0.025), limit(0.975)], abs=0.008)


@pytest.mark.slow
def test_intervals_cover_the_truth_though_strata_have_no_case():
    truth, gamma = cohort(shape=0.04)
    # A fifth of the cases look like anybody else, so most samples find none of them.
    truth |= np.random.default_rng(1).random(len(truth)) < 0.005
    true_values = true_rates(truth, gamma >= 0.1) | {"auc": metrics.roc_auc_score(truth, gamma)}
    covered = []
    for seed in range(40):
        labels, design = reviewed(truth, sample_charts(gamma, 100, seed=seed))
        result = evaluate(labels, gamma, 0.1, **design)
        result |= result["estimates"]
        covered.append(
            [
                result[name]["low"] <= value <= result[name]["high"]
                for name, value in true_values.items()
            ]
        )
    assert np.mean(covered, axis=0).min() >= 0.9


def test_a_blank_charts_weight_goes_to_its_own_stratum():
    weights, strata = [10] * 4 + [1] * 4, list("aaaabbbb")
    result = evaluate(
        [0, 0, -1, -1, 1, 1, 1, 0],
        np.linspace(0, 1, 8),
        0.5,
        sampling_weight=weights,
        sampling_stratum=strata,
    )
    assert result["estimates"]["prevalence"]["value"] == pytest.approx(3 / 44)


def test_a_prevalence_corrects_the_ppv_of_cases_and_controls():
    truth, gamma = cohort()
    rows = np.r_[np.flatnonzero(truth)[:1000], np.flatnonzero(truth == 0)[:1000]]
    result = evaluate(truth[rows], gamma[rows], 0.2, prevalence=truth.mean())["estimates"]
    for name, value in true_rates(truth, gamma >= 0.2).items():
        assert result[name]["value"] == pytest.approx(value, abs=0.04)


def test_a_draw_is_shuffled_finds_cases_and_represents_the_cohort():
    truth, gamma = cohort(shape=0.04)
    drawn = sample_charts(gamma, 100)
    assert len(set(drawn.rows)) == 100
    assert np.nansum(drawn.sampling_weight) == pytest.approx(len(gamma))
    assert abs(stats.spearmanr(gamma[drawn.rows], range(100)).statistic) < 0.3
    assert gamma[drawn.rows].sum() > 3 * 100 * truth.mean()
    widths = [each["prevalence"] for each in drawn.precision]
    assert [each["charts"] for each in drawn.precision] == [100, 200, 400]
    assert widths == sorted(widths, reverse=True)


def test_each_row_is_drawn_as_often_as_its_weight_says():
    gamma, rng, times = cohort(83)[1], np.random.default_rng(0), 4000
    draws = [draw_charts(gamma, 27, rng) for _ in range(times)]
    rows, weights = np.concatenate([(each.rows, each.weights) for each in draws], axis=1)
    assert np.bincount(rows.astype(int), weights) / times == pytest.approx(np.ones(83), abs=0.12)


def test_a_draw_knows_the_share_above_any_threshold_to_within_one_chart():
    gamma = cohort(shape=0.04)[1]
    drawn = draw_charts(gamma, 100, np.random.default_rng(0))
    falling = np.argsort(-gamma[drawn.rows])
    above = (gamma[:, None] >= gamma[drawn.rows[falling]]).sum(axis=0)
    weights = drawn.weights[falling]
    assert (abs(weights.cumsum() - above) < weights).all()


@pytest.mark.parametrize("count", [1, 19, 57, 60])
def test_any_count_can_be_drawn_however_uneven_gamma_is(count):
    drawn = sample_charts(np.r_[np.zeros(57), 1, 1, 1], count)
    assert len(set(drawn.rows)) == count
    assert np.nansum(drawn.sampling_weight) == pytest.approx(60)
    assert np.nanmin(drawn.sampling_weight) >= 1
    with pytest.raises(InputError, match="the 60 rows that are left"):
        sample_charts(np.zeros(60), 61)


def test_two_rounds_are_unbiased_though_the_second_follows_the_firsts_labels(monkeypatch):
    monkeypatch.setattr("model_core.chart_sampling._precision", lambda *_: [])
    truth, gamma = cohort(300, shape=0.5)
    totals = []
    for seed in range(1500):
        first = sample_charts(gamma, 30, seed=seed)
        score = 1 - gamma if truth[first.rows].mean() > 0.3 else gamma**3
        second = sample_charts(score, 50, seed=seed, **reviewed(truth, first)[1])
        assert not set(first.rows) & set(second.rows)
        totals.append(np.nansum(second.sampling_weight * truth))
    assert np.nansum(second.sampling_weight) == pytest.approx(300)
    assert len(set(second.sampling_stratum) - {""}) == 8
    assert abs(np.mean(totals) - truth.sum()) < 3 * stats.sem(totals) < 0.03 * truth.sum()


@pytest.mark.parametrize("kind", ["sensitivity", "ppv"])
def test_a_threshold_is_the_best_that_meets_its_target(kind):
    truth, gamma = cohort(400, shape=1)
    weights = np.random.default_rng(0).uniform(1, 9, 400)
    threshold, met = choose_threshold(
        ThresholdTarget(kind, 0.6), gamma, weights * truth, weights * (1 - truth)
    )
    precision, recall, cuts = metrics.precision_recall_curve(truth, gamma, sample_weight=weights)
    at = np.searchsorted(cuts, threshold)
    assert met
    if kind == "sensitivity":
        assert recall[at] >= 0.6 > recall[at + 1]
    else:
        assert (precision[at] >= 0.6, recall[at]) == (True, recall[precision >= 0.6].max())
