"""From no labels to a validated model: anchors, charts, several reviewers and new versions."""

import hashlib
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score

import score_ehr
from score_ehr import CohortError, ScoreWarning
from score_ehr.features.patient import Patient
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.scoring.risk_assessment import risk_assessment
from tests.fixtures.make_release import RELEASES
from tests.score_ehr.workflows.support import DESCRIBED, events_of, patient, simulated
from tests.shared_data import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
TRUTH = pd.Series(simulated().true_labels, [patient(row).patient_id for row in range(300)])


@pytest.fixture(scope="module")
def extract(frame):
    return frame.drop(columns="label")


@pytest.fixture(scope="module")
def charts(extract, options):
    drawn = score_ehr.sample(extract, count=100, **options)
    assert list(drawn.columns) == ["patient_id", "sampling_stratum", "sampling_weight", "label"]
    assert drawn["label"].isna().all()
    return answered(drawn)


def answered(drawn):
    return drawn.assign(label=drawn["patient_id"].map(TRUTH))


def warning_codes(report):
    return [warning["code"] for warning in report["warnings"]]


def saved_and_loaded(model, tmp_path):
    model.save(tmp_path / "m.model")
    return PhenotypeModel.from_bytes((tmp_path / "m.model").read_bytes())


@pytest.mark.slow
def test_an_absent_label_column_is_a_blank_one_and_every_score_has_a_warning(
    extract, options, tmp_path
):
    absent, blank = (
        score_ehr.train(each, **options) for each in (extract, extract.assign(label=None))
    )
    assert warning_codes(absent.report) == warning_codes(blank.report) == ["not_validated"]
    with pytest.warns(ScoreWarning, match="ranks patients, and is not yet a risk"):
        pd.testing.assert_frame_equal(absent.predict(extract), blank.predict(extract))
    (score,) = saved_and_loaded(absent, tmp_path).score_patients([patient(0)])
    assert (
        "has not been validated" in risk_assessment(score, model="m", version=1)["note"][0]["text"]
    )


@pytest.mark.slow
def test_with_neither_labels_nor_anchors_the_error_says_what_to_do(extract, options):
    with pytest.raises(CohortError, match=r"Set `anchors`.*or label"):
        score_ehr.train(extract, **options | {"anchors": []})
    with pytest.raises(CohortError, match="no column 'verdict'"):
        score_ehr.train(extract, label="verdict", **options)


@pytest.mark.slow
def test_a_binary_column_is_never_guessed_to_be_the_label(extract):
    assert score_ehr.inspect(extract)["suggested_config"]["label"] == "label"
    named = extract.assign(outcome=TRUTH.to_numpy())
    assert score_ehr.inspect(named)["suggested_config"]["label"] == "outcome"


def test_a_pattern_adds_up_its_codes_with_those_that_training_never_saw(extract, options, tmp_path):
    rare = extract.assign(**{"PheCode:428.9": np.arange(300) == 7, "PheCode:428.4": 1}).astype(
        {"PheCode:428.9": int}
    )
    model = score_ehr.train(
        rare, **options | {"anchors": "phecode:428*", "ignore": "PheCode:428.4"}
    )
    assert model.report["anchors"] == [{"anchor": "phecode:428*", "codes": simulated().anchors}]
    records = [
        {"PheCode:428.1": 3},
        {"PheCode:428.2": 1, "PheCode:428.9": 1, "PheCode:428.77": 1},
        {"PheCode:428.4": 3},
    ]
    scores = saved_and_loaded(model, tmp_path).score_patients(
        [Patient(r, patient(0).covariates) for r in records]
    )
    assert scores[0].gamma == pytest.approx(scores[1].gamma)
    assert [score.unknown_codes for score in scores] == [[], [], ["PheCode:428.4"]]
    with pytest.raises(CohortError, match="'I50\\*' matches none"):
        score_ehr.train(extract, **options | {"anchors": "I50*"})


@pytest.mark.slow
def test_a_code_that_ends_in_an_asterisk_is_not_a_pattern(extract, options):
    renamed = extract.rename(columns={"PheCode:428.1": "G63.2*", "PheCode:428.2": "G63.21"})
    found = score_ehr.inspect(renamed, **options | {"anchors": "G63.2*"})["anchors"]
    assert found == [{"anchor": "G63.2*", "codes": ["G63.2*"]}]


@pytest.mark.slow
def test_drawn_charts_have_the_same_weights_in_every_layout(extract, options, charts):
    described, events = (
        extract[[n for n in DESCRIBED if n != "label"]],
        events_of(extract.assign(label=0)),
    )
    layouts = [
        {"cohort": extract, "patients": charts},
        {"cohort": extract.merge(charts, "left", "patient_id")},
        {"cohort": events, "patients": described, "charts": charts},
        {"cohort": events, "patients": described.merge(charts, "left", "patient_id")},
    ]
    reports = [score_ehr.train(**layout, **options).report for layout in layouts]
    weighted = np.average(charts["label"], weights=charts["sampling_weight"])
    for report in reports:
        assert (report["design"]["kind"], report["data"]["rows"]) == ("drawn", 300)
        assert report["estimates"]["prevalence"]["value"] == pytest.approx(weighted)
        assert report["performance"]["auc"] == pytest.approx(reports[0]["performance"]["auc"])
        assert "labels_not_random" not in warning_codes(report)


def test_charts_go_with_a_long_table_that_holds_its_own_covariates_or_none(
    extract, options, charts
):
    events = events_of(extract.assign(label=0))
    joined = events.merge(extract[["patient_id", "age"]])
    for cohort, covariates in ((events, []), (joined, ["age"])):
        found = score_ehr.inspect(
            cohort, patients=charts, covariates=covariates, anchors=options["anchors"]
        )
        assert (found["summary"]["labelled"], found["summary"]["rows"]) == (
            100,
            events["patient_id"].nunique(),
        )


@pytest.mark.slow
def test_blank_and_unsure_charts_are_counted_and_their_weight_is_redistributed(
    extract, options, charts
):
    typed = charts.assign(label=charts["label"].map({1: "Case", 0: "control"}))
    typed.loc[:3, "label"], typed.loc[4:5, "label"] = "unsure", None
    report = score_ehr.train(extract, patients=typed, **options).report
    assert [report["data"][name] for name in ("labelled", "unsure", "unanswered")] == [94, 4, 2]
    by_stratum = charts[6:].groupby("sampling_stratum")["label"].mean()
    sizes = charts.groupby("sampling_stratum")["sampling_weight"].sum()
    assert report["estimates"]["prevalence"]["value"] == pytest.approx(
        (by_stratum * sizes).sum() / 300
    )


@pytest.mark.slow
def test_a_later_round_keeps_the_earlier_labels_and_counts_once_it_is_reviewed(
    extract, options, charts
):
    first = score_ehr.train(extract, patients=charts, **options)
    both = score_ehr.sample(extract, model=first, patients=charts, count=50)
    assert both["patient_id"].is_unique
    assert both["sampling_weight"].sum() == pytest.approx(300)
    assert both["label"].isna().tolist() == [True] * 50 + [False] * 100
    waiting, done = (
        score_ehr.train(extract, patients=each, **options).report for each in (both, answered(both))
    )
    assert "weights_incomplete" not in warning_codes(waiting)
    assert "unanswered_charts" in warning_codes(waiting)
    weighted = np.average(answered(both)["label"], weights=both["sampling_weight"])
    assert done["estimates"]["prevalence"]["value"] == pytest.approx(weighted)


@pytest.mark.slow
def test_charts_deleted_from_the_list_or_missing_from_the_cohort_give_warnings(
    extract, options, charts
):
    assert "weights_incomplete" in warning_codes(
        score_ehr.train(extract, patients=charts[:60], **options).report
    )
    assert "charts_not_found" in warning_codes(
        score_ehr.inspect(extract[:200], patients=charts, **options)
    )
    with pytest.raises(CohortError, match=r"'P0.*' is spelled 'p0"):
        score_ehr.train(
            extract,
            patients=charts.assign(patient_id=charts["patient_id"].str.upper()).sort_values(
                "patient_id"
            ),
            **options,
        )
    with pytest.raises(CohortError, match="row 1, column 'sampling_weight'"):
        score_ehr.train(extract, patients=charts.assign(sampling_weight=-1), **options)


@pytest.mark.slow
def test_two_reviewers_give_one_label_and_their_agreement(extract, options, charts):
    second = charts[:40].assign(label=np.r_[1 - charts["label"][:4], charts["label"][4:40]])
    report = score_ehr.train(extract, patients=pd.concat([charts, second]), **options).report
    agreement = report["data"]["agreement"]
    assert (report["data"]["rows"], report["data"]["labelled"], report["data"]["unsure"]) == (
        300,
        96,
        4,
    )
    assert (agreement["charts"], agreement["agreed"], agreement["tied"]) == (40, 36, 4)
    # With each pair included in both orders, Cohen's κ equals Fleiss's κ.
    one, other = charts["label"][:40], second["label"]
    assert agreement["kappa"] == pytest.approx(
        cohen_kappa_score(np.r_[one, other], np.r_[other, one])
    )
    assert "reviewers_disagree" in warning_codes(report)


def test_a_settled_label_decides_and_does_not_inflate_the_agreement(extract, options, charts):
    wrong = charts[:10].assign(label=1 - charts["label"])
    settled = charts[:12].assign(label=charts["label"].map({1: "settled yes", 0: "Settled no"}))
    rows = pd.concat([wrong, wrong[:2], charts[:11], charts[12:], charts[20:30], settled])
    model = score_ehr.train(extract, patients=rows.astype({"label": str}), **options)
    data, agreement = model.report["data"], model.report["data"]["agreement"]
    assert (data["labelled"], data["positives"]) == (100, charts["label"].sum())
    assert (agreement["charts"], agreement["agreed"], agreement["tied"]) == (20, 10, 0)


@pytest.mark.parametrize(
    ("coding", "answers"),
    [
        ({}, ["0", "1", "settled yes", "1", "settled no", "1", "settled unsure"]),
        (
            {"levels": ["none", "mild", "severe"]},
            ["none", "mild", "settled severe", "mild", "settled none", "mild", "settled unsure"],
        ),
    ],
)
def test_a_further_sample_keeps_the_settled_labels(extract, options, charts, coding, answers):
    reviews = charts.iloc[[0, 0, 0, 1, 1, 2, 2]].assign(label=answers)

    second = score_ehr.sample(extract, count=5, charts=reviews, **options, **coding)

    kept = second.dropna(subset="label")[["patient_id", "label"]].to_numpy().tolist()
    assert sorted(kept) == sorted(reviews[["patient_id", "label"]].to_numpy().tolist())


@pytest.mark.slow
def test_subgroups_need_not_be_covariates_and_are_not_codes(frame, options):
    wards = frame.assign(ward=["A", "b", "a", "B"] * 75, label=TRUTH.to_numpy())
    model = score_ehr.train(wards, subgroups=["ward", "age"], **options)
    assert [len(levels) for levels in model.report["subgroups"].values()] == [2, 3]
    assert sum(each["charts"] for each in model.report["subgroups"]["age"]) == 300
    assert "unknown_codes" not in warning_codes(model.evaluate(wards))
    assert list(model.evaluate(wards.drop(columns="ward"))["subgroups"]) == ["age"]
    assert list(model.evaluate(wards, subgroups="site")["subgroups"]) == ["site"]
    assert len(model.predict(frame)) == 300


@pytest.mark.slow
def test_scoring_a_patient_whom_no_chart_covers_warns(frame, options, tmp_path):
    has_anchor = frame[options["anchors"]].any(axis=1)
    model = score_ehr.train(
        frame.assign(label=TRUTH.to_numpy()).assign(label=lambda f: f["label"].where(has_anchor)),
        **options,
    )
    with pytest.warns(
        ScoreWarning, match=f"{(~has_anchor).sum()} of 300 rows are patients with no anchor code"
    ):
        assert model.predict(frame, details=True)["unreviewed"].tolist() == (~has_anchor).tolist()
    rows = has_anchor.idxmax(), has_anchor.idxmin()
    covered, other = saved_and_loaded(model, tmp_path).score_patients(list(map(patient, rows)))
    assert (covered.warnings, "no patients with no anchor code" in other.warnings[0]) == ([], True)


def test_evaluating_on_the_training_charts_warns_though_rows_were_added(trained, frame):
    everyone = frame.assign(label=TRUTH.to_numpy())
    assert "trained_on_these_charts" in warning_codes(trained.evaluate(everyone[::-1]))
    assert "trained_on_these_charts" not in warning_codes(trained.evaluate(everyone[80:]))


def test_the_sketch_cannot_identify_a_patient():
    sketch = ChartSketch.of(map(str, range(100)), "salt")
    assert 0.3 < sketch.bits.count("1") / len(sketch.bits) < 0.5
    assert not any(sketch.estimate_overlap([str(one)]) for one in range(100))
    assert sketch.estimate_overlap(map(str, range(50, 150))) == pytest.approx(50, abs=20)
    other_ids = (map(str, range(start, start + 100)) for start in range(100, 30_100, 100))
    assert sum(map(bool, map(sketch.estimate_overlap, other_ids))) <= 1


@pytest.mark.slow
def test_a_model_file_names_no_patient_rare_code_or_rare_level(frame, options, tmp_path):
    private = frame.assign(
        **{"RARE:1": (np.arange(300) < 4) * 1}, site=["Atoll", *frame["site"][1:]]
    )
    model = score_ehr.train(private, **options)
    model.save(tmp_path / "m.model")
    text = zipfile.ZipFile(tmp_path / "m.model").read("model.json").decode()
    assert [word for word in ("RARE:1", "Atoll", "p001") if word in text] == []
    assert "RARE:1" in score_ehr.train(private, min_patients=1, **options).codes


@pytest.mark.slow
def test_a_recalibrated_version_names_its_parents(trained, frame, tmp_path):
    trained.save(tmp_path / "parent.model")
    site = frame.assign(label=TRUTH.to_numpy())[80:]
    child = score_ehr.load(tmp_path / "parent.model").recalibrate(site, target_sensitivity=0.9)
    child.recalibrate(threshold=0.5).save(tmp_path / "last.model")
    last = score_ehr.load(tmp_path / "last.model")
    digest = hashlib.sha256((tmp_path / "parent.model").read_bytes()).hexdigest()
    assert (last.threshold, last.lineage["parent"]["parent"]["sha256"]) == (0.5, digest)
    assert last.predict(site)["gamma"].mean() == pytest.approx(site["label"].mean())
    assert child.report["estimates"]["sensitivity"]["value"] >= 0.9
    assert "trained_on_these_charts" in warning_codes(last.evaluate(site))
    assert "Recalibrated to another threshold" in last._repr_html_()


@pytest.mark.parametrize(
    "target", [{"threshold": 0.5}, {"target_ppv": 0.5}, {"prevalence": 0.05}], ids=str
)
def test_a_model_of_format_1_can_be_recalibrated(target, tmp_path):
    parent = score_ehr.load(RELEASES / "0.1.0" / "model")
    parent.recalibrate(**target).save(tmp_path / "m.model")
    report = score_ehr.load(tmp_path / "m.model").report
    if "threshold" in target:
        (row,) = (r for r in parent.report["performance"]["thresholds"] if r["threshold"] == 0.5)
        assert report["estimates"]["ppv"]["value"] == pytest.approx(row["ppv"])
    elif "prevalence" in target:
        assert report["estimates"]["ppv"]["value"] < parent.report["threshold"]["ppv"]
    else:
        assert report["estimates"]["ppv"]["value"] >= 0.5


@pytest.mark.slow
def test_phecap_charts_are_recognised_as_covering_only_patients_with_the_code():
    report = score_ehr.train(
        shared_file("cohorts/phecap_cad.csv.gz"),
        anchors=["main_ICD", "main_NLP"],
        log_covariates=["healthcare_utilization"],
    ).report
    assert "labels_not_random" in warning_codes(report)
    assert "no count of 'main_ICD'" in report["design"]["not_covered"]
