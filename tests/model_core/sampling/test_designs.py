"""Charts that were not selected at random, and columns that leak the label."""

import json

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from model_core import Score, anchor_gamma, sample_charts
from model_core.inputs import checks
from model_core.sampling.design_detection import find_design
from model_core.sampling.selection_bias import score_trait
from model_core.scoring.groups_without_charts import Measure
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
EVERYONE, ANCHORED = TRUTH >= 0, anchored()
PRIOR = anchor_gamma(COUNTS, COVARIATES, anchors=[0, 1])


def design_of(labels, prevalence=None):
    cohort = checks.check_cohort(
        COUNTS, labels, COVARIATES, covariate_names=["age", "female", "visits"]
    )
    log_odds = np.log(PRIOR / (1 - PRIOR))
    score = score_trait("γ", Measure("log_odds", np.ones(1)), log_odds, log_odds)
    return find_design(cohort, (0, 1), prevalence, score)


def covers(estimate, value):
    return estimate["low"] <= value <= estimate["high"]


@pytest.mark.parametrize("count", [30, 100, 1000])
@pytest.mark.slow
def test_random_charts_seldom_cause_a_warning(count):
    kinds = [design_of(showing(pick(EVERYONE, count, seed))).kind for seed in range(100)]
    assert kinds.count("random") >= 95


@pytest.mark.parametrize(
    ("among", "others"),
    [
        (ANCHORED, "no anchor code"),
        (~ANCHORED, "an anchor code"),
        (COUNTS[:, :2].sum(axis=1) >= 2, "an anchor code fewer than 2 times"),
        (COUNTS[:, 2] > 0, "no count of 'code 2'"),
        (COVARIATES[:, 0] >= 65, "age below 65"),
        (COVARIATES[:, 1] == 0, "female above 0"),
        (np.median(PRIOR) < PRIOR, "a low score"),
    ],
)
def test_the_part_of_the_cohort_that_no_chart_covers_is_named(among, others):
    design = design_of(showing(pick(among, 100)))
    assert design.not_covered == others
    assert (design.covered == among).mean() > 0.97


def test_a_few_stray_charts_do_not_represent_most_of_the_cohort():
    design = design_of(showing(pick(ANCHORED, 98), pick(~ANCHORED, 2)))
    assert (design.not_covered, np.count_nonzero(design.weights)) == ("no anchor code", 98)


def test_charts_of_anchored_patients_leave_the_others_with_the_answer_from_no_labels():
    fit = fit_to(showing(pick(ANCHORED, 100)))
    restored = Score.from_state(
        *(lambda arrays, values: (arrays, json.loads(json.dumps(values))))(*fit.to_state())
    )
    scored = restored.phenotype(COUNTS, COVARIATES)
    np.testing.assert_allclose(
        scored.gamma[~ANCHORED], gamma_of(fit_to(None))[~ANCHORED], atol=1e-9
    )
    np.testing.assert_array_equal(scored.unreviewed, ~ANCHORED)
    assert scored.gamma[ANCHORED].mean() == pytest.approx(TRUTH[ANCHORED].mean(), abs=0.1)
    assert covers(fit.report_["estimates"]["prevalence"], TRUTH[ANCHORED].mean())
    assert (
        "do not cover patients with no anchor code" in warnings_of(fit.report_)["labels_not_random"]
    )
    assert fit.report_["design"]["covered_share"] == ANCHORED.mean()


@pytest.mark.slow
def test_half_and_half_is_reweighted_to_the_cohort():
    charts = pick(ANCHORED, 250), pick(~ANCHORED, 150)
    fit = fit_to(showing(*charts))
    report, gamma = fit.report_, gamma_of(fit)
    assert "62% of the charts have an anchor code" in warnings_of(report)["labels_not_random"]
    assert covers(report["estimates"]["prevalence"], TRUTH.mean())
    assert not covers(report["estimates"]["prevalence"], TRUTH[np.concatenate(charts)].mean())
    assert covers(report["estimates"]["sensitivity"], (gamma[TRUTH == 1] >= fit.threshold_).mean())
    assert covers(report["performance"]["auc"], roc_auc_score(TRUTH, gamma))
    assert covers(report["rules"]["one_or_more"]["sensitivity"], ANCHORED[TRUTH == 1].mean())
    two = COUNTS[:, :2].sum(axis=1) >= 2
    assert covers(report["rules"]["two_or_more"]["ppv"], TRUTH[two].mean())


@pytest.mark.slow
def test_cases_and_controls_ask_for_the_prevalence_and_are_corrected_by_it():
    labels = showing(pick(TRUTH == 1, 100), pick(TRUTH == 0, 100))
    fit = fit_to(labels)
    assert "give `prevalence`" in warnings_of(fit.report_)["labels_not_random"]
    for each in (fit, fit.recalibrate(threshold=0.3)):
        assert [each.report_["estimates"][name]["value"] for name in ("prevalence", "ppv")] == [
            None,
            None,
        ]
    assert covers(
        fit.report_["estimates"]["sensitivity"],
        (gamma_of(fit)[TRUTH == 1] >= fit.threshold_).mean(),
    )
    corrected = fit.recalibrate(prevalence=TRUTH.mean())
    assert gamma_of(corrected).mean() == pytest.approx(TRUTH.mean(), abs=0.002)
    assert covers(
        corrected.report_["estimates"]["ppv"],
        TRUTH[gamma_of(corrected) >= corrected.threshold_].mean(),
    )
    fit = fit_to(labels, prevalence=TRUTH.mean())
    assert fit.report_["design"]["kind"] == "by_outcome"
    assert covers(fit.report_["estimates"]["ppv"], TRUTH[gamma_of(fit) >= fit.threshold_].mean())


@pytest.mark.slow
def test_drawn_charts_raise_no_warning_unless_a_stratum_has_no_answer():
    drawn = sample_charts(PRIOR, 150)
    design = {"sampling_weight": drawn.sampling_weight, "sampling_stratum": drawn.sampling_stratum}
    report = fit_to(showing(drawn.rows), design).report_
    assert not {"labels_not_random", "weights_incomplete"} & set(warnings_of(report))
    weighted = np.average(TRUTH[drawn.rows], weights=drawn.sampling_weight[drawn.rows])
    assert report["estimates"]["prevalence"]["value"] == pytest.approx(weighted)
    strata = drawn.sampling_stratum[drawn.rows]
    answered = drawn.rows[strata != strata[0]]
    assert (
        "have no reviewed chart"
        in warnings_of(fit_to(showing(answered), design).report_)["weights_incomplete"]
    )


@pytest.mark.slow
def test_subgroups_get_their_own_metrics_unless_they_are_small():
    site = np.array(["north", "south"])[np.arange(1500) % 2].astype(object)
    site[:10], site[10:13] = "annex", "private"
    labels = showing(np.arange(300))
    levels = {
        each["level"]: each
        for each in fit_to(labels, {"subgroups": {"site": site}}).report_["subgroups"]["site"]
    }
    assert list(levels) == ["annex", "north", "south"]
    assert (levels["annex"]["withheld"], levels["annex"]["estimates"]) == (True, None)
    north = TRUTH[:300][site[:300] == "north"]
    assert levels["north"]["estimates"]["prevalence"]["value"] == pytest.approx(north.mean())


REVIEWED = np.arange(1500) < 100
LEAKS = {
    "a copy for the reviewed": (
        TRUTH * REVIEWED,
        "almost equals the label and is filled only",
    ),
    "a copy for everyone": (TRUTH, "almost equals the label."),
    "a copy with one error": (TRUTH ^ (np.arange(1500) == 5), "almost equals"),
    "the opposite": (1 - TRUTH, "almost equals"),
    "one and two": (1 + TRUTH, "almost equals"),
    "the reviewer's number": (
        REVIEWED * (1 + np.arange(1500) % 3),
        "is filled only in labelled rows",
    ),
}


@pytest.mark.parametrize("as_covariate", [False, True])
@pytest.mark.parametrize("leak", LEAKS)
@pytest.mark.slow
def test_a_leak_is_named(leak, as_covariate):
    column, cause = LEAKS[leak]
    counts = COUNTS if as_covariate else np.column_stack([COUNTS, column])
    fit = Score(anchors=[0, 1], cross_validate=False, **QUICK)
    warnings = warnings_of(
        fit.fit(counts, showing(np.arange(100)), column if as_covariate else None).report_
    )
    assert next(iter(warnings)) == "label_leak"
    assert f"'{'covariate 0' if as_covariate else 'code 60'}' {cause}" in warnings["label_leak"]
    assert "labels_not_random" not in warnings


def test_an_anchor_that_agrees_with_a_hundred_charts_is_not_a_leak():
    fit = Score(anchors=[60], cross_validate=False, **QUICK)
    fit.fit(np.column_stack([COUNTS, TRUTH]), showing(np.arange(100)))
    assert "label_leak" not in warnings_of(fit.report_)


def test_anchored_charts_that_are_all_cases_are_not_taken_for_a_registry():
    by_anchor, registry = (
        showing(pick((TRUTH == 1) & among, 60)) for among in (ANCHORED, EVERYONE)
    )
    assert "labels_not_random" in warnings_of(fit_to(by_anchor).report_)
    assert "labels_not_random" not in warnings_of(fit_to(registry).report_)


def test_a_chart_with_a_larger_weight_has_more_effect_on_mean_gamma():
    rows = sample_charts(PRIOR, 100, seed=0).rows

    def mean_gamma(weight_of_a_control):
        weights = np.full(len(TRUTH), np.nan)
        weights[rows] = np.where(TRUTH[rows], 10, weight_of_a_control)
        fit = fit_to(showing(rows), {"sampling_weight": weights}, cross_validate=False)
        return gamma_of(fit).mean()

    assert mean_gamma(40) < 0.8 * mean_gamma(10)


def draw_with_a_whole_stratum(likely):
    """All of the `likely` patients, and 60 of the others."""
    others, weights = pick(~likely, 60), np.where(likely, 1.0, np.nan)
    weights[others] = (~likely).sum() / 60
    return ~np.isnan(weights), {"sampling_weight": weights, "sampling_stratum": likely}


@pytest.mark.parametrize("scale", [1, 1 / 15])
def test_a_rare_code_of_a_stratum_that_was_drawn_whole_is_not_a_leak(scale):
    likely = np.quantile(PRIOR, 0.98) < PRIOR
    drawn, design = draw_with_a_whole_stratum(likely)
    design["sampling_weight"] *= scale

    def warnings_with(column):
        fit = Score(anchors=[0, 1], cross_validate=False, **QUICK)
        labels = showing(np.flatnonzero(drawn))
        return warnings_of(fit.fit(np.column_stack([COUNTS, column]), labels, **design).report_)

    assert "label_leak" not in warnings_with(likely & (np.arange(1500) % 2 == 0))
    assert "is filled only in labelled rows" in warnings_with(drawn)["label_leak"]


@pytest.mark.slow
def test_charts_that_find_cases_but_cannot_bound_the_misses_say_so():
    likely = np.quantile(PRIOR, 0.98) < PRIOR
    drawn, design = draw_with_a_whole_stratum(likely)
    fit = fit_to(np.where(drawn, TRUTH * likely, -1), design)
    for each in (fit, fit.recalibrate(threshold=0.3), fit.recalibrate(prevalence=0.02)):
        codes = [warning["code"] for warning in each.report_["warnings"]]
        assert codes.count("missed_cases_unknown") == 1
        assert "no_better_than_chance" not in codes
    shuffled = np.full(1500, -1)
    shuffled[drawn] = np.random.default_rng(0).permutation((TRUTH * likely)[drawn])
    warnings = warnings_of(fit_to(shuffled, design).report_)
    assert "no_better_than_chance" in warnings
    assert "missed_cases_unknown" not in warnings
