import numpy as np
import pytest
from sklearn import metrics

from model_core import InputError, Score, evaluate, simulate_ehr
from model_core.classifier.threshold_choice import choose_threshold
from model_core.inputs.options import ThresholdTarget
from model_core.validation.bootstrap import ScoredCharts
from model_core.validation.folds import make_folds
from model_core.validation.metrics import score_metrics


def warning_codes(fit):
    return [warning["code"] for warning in fit.report_["warnings"]]


def scored_labels(n, seed=0):
    rng = np.random.default_rng(seed)
    gamma = rng.beta(1, 2, n).round(2)
    return rng.binomial(1, gamma), gamma


def test_scores_and_the_threshold_table_match_scikit_learn():
    labels, gamma = scored_labels(300)
    result = evaluate(np.r_[labels, -1], np.r_[gamma, 0.9], 0.42)
    assert result["auc"]["value"] == pytest.approx(metrics.roc_auc_score(labels, gamma))
    assert result["pr_auc"]["value"] == pytest.approx(
        metrics.average_precision_score(labels, gamma)
    )
    assert result["brier"]["value"] == pytest.approx(metrics.brier_score_loss(labels, gamma))
    precision, recall, _, _ = metrics.precision_recall_fscore_support(labels, gamma >= 0.42)
    point = result["at_threshold"]
    assert [point["npv"], point["ppv"]] == pytest.approx(precision)
    assert [point["specificity"], point["sensitivity"]] == pytest.approx(recall)
    assert sum(b["observed"] * b["rows"] for b in result["calibration"]) == pytest.approx(
        sum(labels)
    )


def test_out_of_fold_auc_compares_within_folds():
    labels, gamma = scored_labels(300)
    folds = np.arange(300) % 3
    shifted, parts = (gamma + folds) / 3, [folds == fold for fold in range(3)]
    fold_aucs = [metrics.roc_auc_score(labels[part], gamma[part]) for part in parts]
    pairs = [labels[part].sum() * (1 - labels[part]).sum() for part in parts]
    charts = ScoredCharts(labels, shifted, np.ones(300), np.zeros(300), np.arange(300), folds)
    auc = score_metrics(charts)["auc"]["value"]
    assert auc == pytest.approx(np.average(fold_aucs, weights=pairs))


@pytest.mark.slow
def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    truth = metrics.roc_auc_score(*scored_labels(200_000))
    intervals = [evaluate(*scored_labels(120, seed), 0.5)["auc"] for seed in range(1, 61)]
    assert np.mean([i["low"] <= truth <= i["high"] for i in intervals]) >= 0.85
    assert np.mean([i["high"] - i["low"] for i in intervals]) < 0.2


def test_repeated_visits_do_not_narrow_the_interval():
    labels, gamma = scored_labels(100)
    once = evaluate(labels, gamma, 0.5)["auc"]
    visits = evaluate(np.repeat(labels, 9), np.repeat(gamma, 9), 0.5, np.repeat(range(100), 9))
    assert visits["auc"] == pytest.approx(once)


def test_evaluating_needs_both_classes():
    with pytest.raises(InputError, match="one class only"):
        evaluate([1, 1], [0.2, 0.4], 0.5)


@pytest.mark.parametrize("target", [0.5, 0.9, 0.95])
def test_the_threshold_is_the_lowest_that_meets_the_target(target):
    labels, gamma = scored_labels(300)
    threshold = choose_threshold(ThresholdTarget("specificity", target), gamma, labels, 1 - labels)[
        0
    ]
    controls = gamma[labels == 0]
    assert (controls < threshold - 0.005).mean() < target <= (controls < threshold).mean()


def test_a_patients_rows_stay_in_one_fold():
    groups = np.repeat(np.arange(40), 3)
    folds = make_folds(groups % 3 == 0, groups, seed=0)
    assert (folds.reshape(40, 3) == folds[::3, None]).all()
    assert len(set(folds)) == 5


def test_the_report_finds_the_informative_codes_and_the_true_auc(guarded, ehr):
    report = guarded.report_
    held_out = metrics.roc_auc_score(
        ehr.true_labels[100:], guarded.predict_proba(ehr.counts[100:], ehr.covariates[100:])[:, 1]
    )
    assert report["performance"]["auc"]["low"] < held_out < report["performance"]["auc"]["high"]
    assert set(ehr.anchors) <= {entry["code"] for entry in report["top_codes"][:4]}
    assert report["threshold"]["chosen_by"] == "f1"
    assert set(report["comparison"]) == {"supervised_start", "ridge", "without_labels"}
    cells = np.ravel(report["embedding_map"]["all"])
    assert cells[cells > 0].min() >= 5


@pytest.mark.slow
def test_shuffled_labels_give_an_auc_near_a_half_and_a_warning(ehr):
    aucs = []
    for seed in range(4):
        labels = np.r_[np.random.default_rng(seed).permutation(ehr.labels[:100]), ehr.labels[100:]]
        fit = Score(rank=5).fit(ehr.counts, labels, ehr.covariates)
        aucs.append(fit.report_["performance"]["auc"]["value"])
        assert "no_better_than_chance" in warning_codes(fit)
    assert np.mean(aucs) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_visits_of_one_patient_cannot_inflate_the_auc():
    ehr = simulate_ehr(60, 0, seed=2)
    rows = np.repeat(np.arange(60), 4)
    data = ehr.counts[rows], np.random.default_rng(0).binomial(1, 0.5, 60)[rows]
    leaky, grouped = (Score(rank=4).fit(*data, groups=groups) for groups in (None, rows))
    assert leaky.report_["performance"]["auc"]["value"] > 0.85
    assert "no_better_than_chance" in warning_codes(grouped)


@pytest.mark.slow
def test_em_that_drifts_to_another_cluster_is_reported_by_paper_and_rejected_by_guarded():
    rng = np.random.default_rng(0)
    truth, ward = rng.binomial(1, 0.4, (2, 1200))
    ward = np.where(rng.random(1200) < 0.45, truth, ward)
    log_rates = np.column_stack([truth, 3 * ward]) + rng.normal(0, 0.5, (1200, 2))
    basis = np.repeat(np.eye(2), 5, axis=0)
    counts, labels = rng.poisson(np.exp(log_rates @ basis.T)), np.r_[truth[:80], [-1] * 1120]
    paper = Score("paper", basis=basis, cross_validate=True, max_em_steps=40).fit(counts, labels)
    guarded = Score(basis=basis).fit(counts, labels)
    assert "em_hurt" in warning_codes(paper)
    assert guarded.report_["em"]["steps"] == 0
    assert guarded.report_["performance"]["auc"]["value"] > 0.8


def test_few_labels_and_no_validation_cause_warnings(ehr):
    labels = np.where(np.arange(700) < 20, ehr.labels, -1)
    fit = Score(rank=4, cross_validate=False).fit(ehr.counts, labels)
    assert {"too_few_labels", "not_validated"} <= set(warning_codes(fit))
