"""What happens to a model after training: recalibrating, saving, loading and scoring."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import score_ehr
from score_ehr import ScoreWarning
from score_ehr.diagnostics import CATALOGUE
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.report.card import describe_list
from score_ehr.workflows.predict import score_file
from tests.fixtures.make_release import RELEASES
from tests.score_ehr.workflows.support import simulated

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
STEPS = [
    {"threshold": 0.5},
    {"target_ppv": 0.7},
    {"target_specificity": 0.9},
    {"prevalence": 0.1},
    {"cohort": "unlabelled", "prevalence": 0.3},
    {"cohort": "labelled"},
]


@pytest.fixture(scope="module")
def cohorts(frame):
    labelled = frame.assign(label=simulated().true_labels)[80:]
    return {"labelled": labelled, "unlabelled": labelled.drop(columns="label")}


@pytest.fixture(scope="module")
def unlabelled(cohorts, options):
    return score_ehr.train(cohorts["unlabelled"], **options)


def predicted(model, cohort):
    """The scores, and the messages of the warnings by their codes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScoreWarning)
        scores = model.predict(cohort)
    return scores, {each.message.code: str(each.message) for each in caught}


def warning_codes(model):
    return {warning["code"] for warning in model.report["warnings"]}


@settings(max_examples=12)
@given(has_labels=st.booleans(), steps=st.lists(st.sampled_from(STEPS), min_size=1, max_size=3))
@pytest.mark.slow
def test_saving_and_loading_between_steps_changes_nothing(
    trained, unlabelled, cohorts, tmp_path_factory, has_labels, steps
):
    path = tmp_path_factory.mktemp("steps") / "model"

    def reloaded(model):
        model.save(path)
        return score_ehr.load(path)

    in_memory = trained if has_labels else unlabelled
    saved = reloaded(in_memory)
    for step in steps:
        arguments = step | {"cohort": cohorts.get(step.get("cohort"))}
        in_memory, saved = (
            in_memory.recalibrate(**arguments),
            reloaded(saved.recalibrate(**arguments)),
        )
    assert reloaded(in_memory).report == saved.report == json.loads(json.dumps(in_memory.report))
    (scores, warned), again = (
        predicted(each, cohorts["unlabelled"]) for each in (in_memory, saved)
    )
    pd.testing.assert_frame_equal(scores, again[0])
    assert warned == again[1]


def test_the_card_counts_the_list_that_predict_gives(trained, frame, options):
    flagged = trained.predict(frame)["predicted_label"] == 1
    has_anchor = frame[options["anchors"]].any(axis=1)
    (sentence,) = describe_list(trained.report)
    assert (
        f"about {flagged.sum()} patients: compared with listing the {has_anchor.sum()}" in sentence
    )
    assert (
        f"adds {(flagged & ~has_anchor).sum()} and drops {(~flagged & has_anchor).sum()}"
        in sentence
    )
    assert sentence in trained._repr_html_()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_stored_model_keeps_its_threshold_and_what_it_was_chosen_for(release, tmp_path):
    model = score_ehr.load(RELEASES / release / "model")
    model.save(tmp_path / "model")
    again = score_ehr.load(tmp_path / "model")
    assert again.threshold == model.threshold == model.report["threshold"]["value"]
    assert "set for a specificity of 95%" in again._repr_html_()


def test_new_charts_replace_the_warnings_about_the_old_ones(frame, options, cohorts):
    labels = frame["label"].astype(object)
    labels[:30] = "unsure"
    model = score_ehr.train(frame.assign(label=labels), **options)
    assert "unanswered_charts" in warning_codes(model.recalibrate(threshold=0.5))
    assert "unanswered_charts" not in warning_codes(model.recalibrate(cohorts["labelled"]))


def test_a_renamed_anchor_is_named_whatever_the_number_of_unknown_codes(frame, options):
    with_rare_code = frame.assign(RARE=(np.arange(len(frame)) < 2) * 1)
    model, anchor = score_ehr.train(with_rare_code, **options), options["anchors"][0]
    assert predicted(model, with_rare_code)[1] == {}
    warned = predicted(model, frame.rename(columns={anchor: "NEW"}))[1]
    assert "NEW" in warned["unknown_codes"]
    assert anchor in warned["missing_anchor"]
    assert anchor in warned["drift"]


def test_a_few_patients_without_an_anchor_give_no_warning(trained, frame, options):
    few = frame[~frame[options["anchors"]].any(axis=1)].head(5)
    assert "missing_anchor" not in predicted(trained, few)[1]


def test_sample_takes_the_arguments_of_train(cohorts, options, frame):
    codes = [name for name in frame if ":" in name]
    vectors = pd.DataFrame(np.random.default_rng(0).normal(size=(len(codes), 3))).add_prefix("v")
    vectors.insert(0, "code", codes)
    plain = score_ehr.sample(cohorts["unlabelled"], count=20, **options)
    drawn = score_ehr.sample(
        cohorts["unlabelled"], count=20, embeddings=vectors, threads=1, **options
    )
    pd.testing.assert_frame_equal(drawn, plain)


def test_an_option_of_the_service_gives_a_warning_locally(cohorts, options):
    with pytest.warns(ScoreWarning, match="`promote` is ignored"):
        score_ehr.train(cohorts["unlabelled"], promote=True, **options)


def test_a_rare_phenotypes_own_cohort_shows_no_drift():
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(rng.poisson(0.5, (40_000, 6))).add_prefix("CODE:")
    cohort = cohort.assign(patient_id=cohort.index, ANCHOR=rng.binomial(1, 0.002, len(cohort)))
    model = score_ehr.train(cohort, anchors=["ANCHOR"], rank=2)
    assert "drift" not in predicted(model, cohort)[1]


def test_the_most_severe_warnings_come_first(frame, options, tmp_path):
    severities = {warning.name: warning.severity for warning in CATALOGUE}
    cohort = frame.assign(BLANK=[None, 1] * 150)  # reading warns about it first, with low severity
    model = score_ehr.train(cohort.drop(columns="label"), **options)
    cohort.assign(**{options["anchors"][0]: 0}).to_csv(tmp_path / "cohort.csv", index=False)
    results = [
        model.report,
        model.evaluate(cohort),
        model.recalibrate(cohort).report,
        score_file(model._trained, CohortFiles(tmp_path / "cohort.csv"), tmp_path / "scores.csv"),
    ]
    for result in results:
        order = [severities[warning["code"]] for warning in result["warnings"]]
        assert order[-1] == "low"
        assert order == sorted(order, key=["high", "medium", "low"].index)
