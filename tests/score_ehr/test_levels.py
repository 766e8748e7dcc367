"""Graded labels in files: how levels are read, merged, drawn, scored and shown."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from sklearn.metrics import cohen_kappa_score

import score_ehr
from score_ehr import CohortError
from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.review.agreement import agreement
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.predict import score_file
from score_ehr.workflows.read_cohort import read_cohort
from tests.score_ehr.workflows.support import simulated

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
LEVELS = ["None", "=mild", "<b>very severe"]
COLUMNS = [f"p_{level}" for level in LEVELS]
TRUTH = simulated().true_labels * (1 + np.arange(300) % 2)


def read_labels(answers, levels, ids=None, **options):
    ids = ids or [f"p{n}" for n in range(len(answers))]
    table = pl.DataFrame({"patient_id": ids, "J45": 1, "label": answers})
    return read_file(table.write_csv().encode(), levels, **options)


def read_file(file, levels, **options):
    context = ReadContext(CohortOptions(levels=levels, **options))
    return read_cohort(CohortFiles(file), context).patient_rows.answers().tolist()


@pytest.mark.parametrize(
    ("levels", "answers", "expected"),
    [
        (LEVELS, ["NONE", "'=Mild", "<b>Very_severe", "2", "1.0"], [0, 1, 2, 2, 1]),
        (LEVELS, ["", "NA", "-1", "unsure", "not sure"], [UNLABELLED] * 3 + [UNSURE] * 2),
        (["no", "possible", "yes"], ["possible", "yes", "maybe", "3 - Yes"], [1, 2, UNSURE, 2]),
        ([1, 2, 3], ["1", "2.0", "settled 3"], [0, 1, 2]),
        (["0", "1", "2+"], ["2", "2+", "1"], [2, 2, 1]),
        (["-", "+", "++"], ["'-", "+", "'++"], [0, 1, 2]),
        (["1-2", "12", "non-insulin"], ["1 - 2", "12", "Non insulin"], [0, 1, 2]),
        (["healthy", "ill"], ["ill", "yes", "control", "0"], [1, 1, 0, 0]),
        (list("abcdefghijklmnopqrst"), ["t", "settled t", "10", "settled a"], [19, 19, 10, 0]),
    ],
)
def test_a_level_is_read_by_its_name_or_its_number(levels, answers, expected):
    assert read_labels(answers, levels) == expected


@pytest.mark.parametrize(
    ("levels", "answer"),
    [(LEVELS, "yes"), (LEVELS, "3"), (LEVELS, "1.5"), ([1, 2, 3], "0"), (["yes", "no"], "true")],
)
def test_an_answer_that_is_not_a_level_is_rejected(levels, answer):
    with pytest.raises(CohortError, match="is not one of the `levels`"):
        read_labels([str(levels[0]), answer], levels)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"levels": set(LEVELS)}, "a set has no order"),
        ({"levels": ["mild"]}, "at least two"),
        ({"levels": ["very mild", "Very-Mild"]}, "listed twice"),
        ({"levels": ["no", "Unsure", "yes"]}, "already has a meaning"),
        ({"levels": LEVELS, "case_values": ["=mild"]}, "leave out `case_values`"),
        ({"levels": LEVELS, "method": "paper"}, "paper method is for binary labels"),
    ],
)
def test_invalid_options_are_rejected(frame, options, changes, message):
    with pytest.raises(CohortError, match=message):
        score_ehr.train(frame, **options | changes)


def test_value_labels_name_the_levels(tmp_path):
    def read(values, labels, levels):
        frame = pd.DataFrame({"mrn": list("abcd"), "J45": 1, "label": values})
        pyreadstat.write_sav(frame, tmp_path / "saved", variable_value_labels={"label": labels})
        return read_file(tmp_path / "saved", levels)

    labels = {0: "Severe", 1: "Mild", 2: "None", 9: "Refused"}
    assert read([0, 1, 2, 9], labels, ["none", "mild", "severe"]) == [2, 1, 0, UNLABELLED]
    assert read([1, 2, 3, 3], {1: "Best", 3: "Worst"}, [1, 2, 3]) == [0, 1, 2, 2]
    with pytest.raises(CohortError, match="no value label"):
        read([1, 2, 3, 3], {1: "None", 3: "Severe"}, ["none", "mild", "severe"])


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        (["0", "1", "3"], 1),
        (["2", "3"], 2),
        (["1", "3", "unsure"], 2),
        (["0", "2"], UNSURE),
        (["0", "0", "settled d"], 3),
        (["3", "settled unsure"], UNSURE),
    ],
)
def test_several_answers_give_their_median(answers, expected):
    assert read_labels(answers, list("abcd"), ids=["p"] * len(answers)) == [expected]


def test_agreement_is_a_weighted_kappa():
    rng = np.random.default_rng(0)
    first = rng.integers(0, 4, 60)
    second = np.clip(first + rng.integers(-1, 2, 60), 0, 3)
    # Fleiss's κ is Cohen's with the two reviewers' answers pooled.
    expected = cohen_kappa_score([*first, *second], [*second, *first], weights="quadratic")
    summary = agreement(np.column_stack([first, second]).tolist())
    assert summary["kappa"] == pytest.approx(expected)
    assert summary["agreed"] == (first == second).sum()
    assert summary["tied"] == ((first == 0) != (second == 0)).sum()


@pytest.mark.slow
def test_from_drawn_charts_to_the_probability_of_each_level(frame, options, tmp_path):
    extract, options = frame.drop(columns="label"), options | {"levels": LEVELS}
    names = pd.Series(np.array(LEVELS)[TRUTH], frame["patient_id"])
    charts = score_ehr.sample(extract, count=120, **options)
    charts["label"] = charts["patient_id"].map(names)
    trained = score_ehr.train(extract, charts=charts, **options | {"cross_validate": True})
    trained.save(tmp_path / "model")
    model = score_ehr.load(tmp_path / "model")
    assert model.report["data"]["positives"] == (charts["label"] != "None").sum()
    card = model._repr_html_()
    assert "weighted κ" in card
    assert "<td>&lt;b&gt;very severe</td>" in card

    scores = model.predict(extract)
    assert list(scores.columns[:7]) == ["patient_id", "gamma", "predicted_label", *COLUMNS, "e1"]
    assert scores[COLUMNS].sum(axis=1).to_numpy() == pytest.approx(1)
    assert scores["gamma"].to_numpy() == pytest.approx(1 - scores["p_None"])
    stored = PhenotypeModel.from_bytes((tmp_path / "model").read_bytes())
    score_file(stored, CohortFiles(extract.to_csv(index=False).encode()), tmp_path / "scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv")[COLUMNS].to_numpy() == pytest.approx(
        scores[COLUMNS].to_numpy()
    )

    more = score_ehr.sample(extract, charts=charts, count=10, **options).set_index("patient_id")
    assert more["label"][charts["patient_id"]].tolist() == charts["label"].tolist()
    reviewed = extract.assign(label=names.to_numpy())
    observed = model.evaluate(reviewed)["graded"]["cuts"][1]["observed"]["value"]
    assert observed == pytest.approx((TRUTH == 2).mean())
    recalibrated = model.recalibrate(reviewed).predict(extract)
    assert recalibrated[COLUMNS[2]].mean() == pytest.approx(observed, abs=0.005)
    with pytest.raises(CohortError, match="all 300 are above 'None'"):
        model.evaluate(extract.assign(label="=mild"))


@pytest.mark.slow
def test_a_member_of_a_panel_can_be_graded_and_restricted(frame, options, tmp_path):
    shared = {name: value for name, value in options.items() if name != "anchors"}
    cohort = frame.drop(columns="label").assign(grade=np.array(LEVELS)[TRUTH])
    definition = {"label": "grade", "levels": LEVELS, "restrict": ["age>65"]}
    score_ehr.train_panel(cohort, {"graded": definition}, **shared).save(tmp_path / "panel")
    scores = score_ehr.load(tmp_path / "panel")["graded"].predict(cohort)[COLUMNS].to_numpy()
    is_young = (frame["age"] <= 65).to_numpy()
    assert np.unique(scores[is_young], axis=0).tolist() == [[1, 0, 0]]
    shares = np.bincount(TRUTH[~is_young]) / (~is_young).sum()
    assert scores[~is_young].mean(axis=0) == pytest.approx(shares, abs=0.03)
