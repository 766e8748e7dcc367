"""`Score` works with scikit-learn's tools and with DataFrames."""

import json

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from model_core import InputError, Score, auc_scorer, simulate_ehr
from model_core.kernel import newton

QUICK = {"rank": 4, "cross_validate": False}
CANNOT_APPLY = {
    "check_classifier_not_supporting_multiclass": "its X is negative and fractional",
    "check_classifiers_classes": "-1 marks an unlabelled row, as in sklearn.semi_supervised",
}
# predict cuts γ at threshold_, so this fails if any γ lies between that and one half.
MAY_FAIL = {"check_classifiers_train"}


@pytest.fixture(scope="module")
def frames():
    ehr = simulate_ehr(300, 120, seed=5)
    counts = pd.DataFrame(ehr.counts[:, :30].toarray(), columns=ehr.codes[:30])
    return counts, ehr.labels, pd.DataFrame(ehr.covariates, columns=ehr.covariate_names)


@pytest.fixture(scope="module")
def fit(frames):
    return Score(anchors=["PheCode:428.2"], **QUICK).fit(*frames)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_check_estimator_fails_only_the_checks_that_cannot_apply():
    results = check_estimator(Score(rank=2, cross_validate=False, threads=1), on_fail=None)
    failed = {
        result["check_name"]: result["exception"]
        for result in results
        if result["status"] == "failed"
    }
    assert failed.keys() - MAY_FAIL == CANNOT_APPLY.keys(), failed
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("as_frame", [pd.DataFrame, pl.from_pandas])
def test_counts_and_covariates_are_matched_by_name(fit, frames, as_frame):
    counts, _, covariates = frames
    backwards = (as_frame(frame.iloc[:, ::-1]) for frame in (counts, covariates))
    np.testing.assert_allclose(fit.predict_proba(*backwards), fit.predict_proba(counts, covariates))
    assert fit.feature_names_in_.tolist() == counts.columns.tolist()


def test_columns_named_by_numbers_are_matched_too(frames):
    counts, labels, _ = frames
    by_concept = counts.set_axis(range(4000, 4030), axis=1)
    fit = Score(**QUICK).fit(by_concept, labels)
    np.testing.assert_allclose(fit.transform(by_concept.iloc[:, ::-1]), fit.transform(by_concept))


def test_other_columns_are_rejected_by_name(fit, frames):
    counts, _, covariates = frames
    with pytest.raises(InputError, match=r"missing: 'SIM:000'; unknown: 'new'"):
        fit.predict(counts.rename(columns={"SIM:000": "new"}), covariates)
    with pytest.raises(InputError, match=r"covariates .*missing: 'age'"):
        fit.predict(counts, covariates.drop(columns="age"))
    with pytest.warns(UserWarning, match="no column names"):
        fit.predict(counts.to_numpy(), covariates)


def test_names_survive_the_stored_form(fit, frames):
    counts, _, covariates = frames
    arrays, values = fit.to_state()
    restored = Score.from_state(arrays, json.loads(json.dumps(values)))
    embedding = restored.transform(counts.iloc[:, ::-1], covariates.iloc[:, ::-1])
    np.testing.assert_allclose(embedding, fit.transform(counts, covariates))


def test_a_memory_mapped_model_needs_no_new_compilation(fit, frames, tmp_path):
    counts, _, covariates = frames
    expected = fit.predict_proba(counts, covariates)
    joblib.dump(fit, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_array_equal(mapped.predict_proba(counts, covariates), expected)
    assert len(newton.solve.signatures) == 1


def test_one_row_of_a_frame_is_explained_by_name(fit, frames):
    counts, _, covariates = frames
    row = int(counts["PheCode:428.2"].argmax())
    backwards = fit.explain(counts.iloc[row, ::-1], covariates.iloc[row, ::-1])
    assert backwards.codes.argmax() == 1
    forwards = fit.explain(counts.iloc[[row]], covariates.iloc[[row]])
    np.testing.assert_allclose(backwards.covariates, forwards.covariates)


def test_an_anchor_by_name_is_the_anchor_by_position(fit, frames):
    np.testing.assert_allclose(Score(anchors=[1], **QUICK).fit(*frames).theta_.B, fit.theta_.B)
    assert [top["code"] for top in fit.report_["top_codes"] if top["anchor"]] == ["PheCode:428.2"]


def test_fit_transform_gives_a_named_frame_on_request(frames):
    counts, labels, covariates = frames
    estimator = Score(**QUICK).set_output(transform="pandas")
    embedding = estimator.fit_transform(counts.set_axis(range(7, 307)), labels, covariates)
    assert (embedding.columns.tolist(), embedding.index[0]) == (["e1", "e2", "e3", "e4"], 7)
    np.testing.assert_allclose(embedding, estimator.phenotype(counts, covariates).embedding)


def test_scores_count_the_labelled_rows_only(fit, frames):
    counts, labels, covariates = frames
    correct = fit.predict(counts, covariates)[:120] == labels[:120]
    assert fit.score(counts, labels, covariates=covariates) == correct.mean()
    auc = roc_auc_score(labels[:120], fit.predict_proba(counts, covariates)[:120, 1])
    assert auc_scorer(fit, counts, labels, covariates=covariates) == auc


def test_labels_may_be_words_unless_there_are_anchors(frames):
    counts, labels, _ = frames
    words = pd.Series(labels).map({0: "no", 1: "yes"})
    by_word, by_number = (Score(**QUICK).fit(counts, y) for y in (words, labels))
    assert (by_word.predict(counts) == "yes").tolist() == (by_number.predict(counts) == 1).tolist()
    with pytest.raises(InputError, match="label cases 1 and controls 0"):
        Score(anchors=[0], **QUICK).fit(counts, words)


@pytest.mark.slow
def test_searches_route_the_covariates(frames):
    counts, labels, covariates = frames
    folds = StratifiedKFold(2)
    by_hand = [
        auc_scorer(
            Score(**QUICK).fit(counts.iloc[train], labels[train], covariates.iloc[train]),
            counts.iloc[test],
            labels[test],
            covariates=covariates.iloc[test],
        )
        for train, test in folds.split(counts, labels)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        routed = {"cv": folds, "params": {"covariates": covariates}, "error_score": "raise"}
        aucs = cross_val_score(Score(**QUICK), counts, labels, scoring=auc_scorer, **routed)
        accuracies = cross_val_score(make_pipeline(Score(**QUICK)), counts, labels, **routed)
        search = GridSearchCV(Score(**QUICK), {"rank": [2, 4]}, cv=folds, scoring=auc_scorer)
        search.fit(counts, labels, covariates=covariates)
    assert aucs == pytest.approx(by_hand)
    assert min(accuracies) > 0.6
    assert search.cv_results_["mean_test_score"][1] == pytest.approx(np.mean(by_hand))
