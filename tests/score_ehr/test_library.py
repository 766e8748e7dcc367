import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

import score_ehr
from score_ehr import CohortError, ScoreWarning
from score_ehr.library.argument_conversion import parse_options
from score_ehr.options import TrainingConfig
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.score_ehr.workflows.support import DESCRIBED, events_of, patient, simulated

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")


@pytest.fixture(scope="module")
def served(trained, tmp_path_factory):
    """The model after it has been saved, and then loaded as the service loads it."""
    path = tmp_path_factory.mktemp("saved") / "m.model"
    trained.save(path)
    return PhenotypeModel.from_bytes(path.read_bytes())


@pytest.fixture(scope="module")
def gamma(served):
    return [score.gamma for score in served.score_patients(list(map(patient, range(300))))]


SHAPES = {
    "pandas": lambda frame: frame,
    "reversed": lambda frame: frame.iloc[:, ::-1],
    "Polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "id as the index": lambda frame: frame.set_index("patient_id"),
    "id as an unnamed index": lambda frame: frame.set_index("patient_id").rename_axis(None),
    "id as index and column": lambda frame: frame.set_index("patient_id", drop=False),
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
    "text among numbers": lambda frame: frame.assign(age=[str(frame.age[0]), *frame.age[1:]]),
    "categories": lambda frame: frame.astype({"site": "category", "patient_id": "category"}),
    "sparse": lambda frame: frame.astype({"SIM:001": pd.SparseDtype(int, 0)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_frame_gets_the_same_scores_as_a_request(trained, frame, gamma, shape):
    cohort = SHAPES[shape](frame)
    scores = trained.predict(cohort)
    assert isinstance(scores, pd.DataFrame if isinstance(cohort, pd.DataFrame) else pl.DataFrame)
    assert list(scores.columns)[:4] == ["patient_id", "gamma", "predicted_label", "e1"]
    assert list(scores["patient_id"]) == list(frame["patient_id"])
    np.testing.assert_allclose(scores["gamma"], gamma, atol=1e-6)


@pytest.mark.slow
def test_a_path_a_wide_frame_and_a_long_one_train_the_same_model(frame, options, gamma, tmp_path):
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    from_path = score_ehr.train(str(tmp_path / "cohort.csv"), **options)
    from_events = score_ehr.train(events_of(frame), patients=frame[DESCRIBED], **options)
    for model in (from_path, from_events):
        np.testing.assert_allclose(model.predict(frame)["gamma"], gamma, atol=1e-6)


def test_scores_line_up_with_a_filtered_frame_and_join_on_its_ids(trained, frame, gamma):
    subset = frame.assign(patient_id=range(1000, 1300)).iloc[::-7]
    scores = trained.predict(subset)
    expected = np.array(gamma)[subset.index]
    np.testing.assert_allclose(subset.assign(gamma=scores["gamma"])["gamma"], expected, atol=1e-6)
    np.testing.assert_allclose(subset.merge(scores, on="patient_id")["gamma"], expected, atol=1e-6)


def test_explanations_match_the_service(trained, served, frame):
    (score,) = served.score_patients([patient(7)], explain=True)
    expected = {e["code"]: e["log_odds"] for e in score.explanation["codes"]}
    expected |= {e["name"]: e["log_odds"] for e in score.explanation["covariates"]}
    table = trained.explain(frame, ["p007"])
    assert dict(zip(table["name"], table["log_odds"], strict=True)) == pytest.approx(expected)
    assert table["log_odds"].abs().is_monotonic_decreasing
    assert table.set_index("name")["value"]["site"] == "East"
    with pytest.raises(CohortError, match="no patient 'nobody'"):
        trained.explain(frame, "nobody")


def test_evaluate_measures_the_labelled_rows(trained, frame, gamma):
    truth = simulated().true_labels
    figures = trained.evaluate(frame.assign(label=truth)[100:])
    assert figures["auc"]["value"] == pytest.approx(roc_auc_score(truth[100:], gamma[100:]))


def test_a_warning_has_its_code_and_points_to_the_callers_line(trained, frame):
    with pytest.warns(ScoreWarning, match="PheCode:428.2") as caught:
        trained.predict(frame.drop(columns="PheCode:428.2"))
    assert "absent_codes" in [warning.message.code for warning in caught]
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "option", "cause"),
    [
        (lambda frame: frame, {"anchor": "x"}, "anchor: there is no such option"),
        (lambda frame: frame, {"anchors": "x"}, "The anchor 'x' is not one of"),
        (lambda frame: frame.to_numpy(), {}, "not ndarray"),
        (lambda frame: frame.drop(columns="patient_id"), {}, "no column 'patient_id'"),
        (lambda frame: frame.assign(**{"SIM:003": -1}), {}, "row 1, column 'SIM:003'"),
    ],
)
def test_bad_input_is_rejected_with_its_location(frame, options, change, option, cause):
    with pytest.raises(CohortError, match=cause):
        score_ehr.train(change(frame), **options | option)


@pytest.mark.slow
def test_scoring_does_not_import_scikit_learn(trained, frame, tmp_path):
    trained.save(tmp_path / "m.model")
    frame.head().to_csv(tmp_path / "few.csv")
    script = (
        "import score_ehr, sys; score_ehr.load('m.model').predict('few.csv'); print(*sys.modules)"
    )
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    assert {"numba", "sklearn", "scipy.stats", "fastapi"}.intersection(loaded) == {"numba"}


def test_importing_the_package_imports_none_of_its_modules():
    script = "import score_ehr, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [name for name in loaded if name.startswith(("score_ehr.", "model_core"))] == []


@pytest.mark.parametrize("container", [list, tuple, iter, pd.Index, lambda names: names[0]])
def test_a_list_option_takes_any_iterable_or_one_string(container):
    config = parse_options(TrainingConfig, {"anchors": container(["I50*"])})
    assert config.anchors == ["I50*"]


def test_sample_takes_the_keywords_of_train(frame, options):
    arguments = options | {"patients": frame[DESCRIBED], "code_map": None, "threads": 1}
    charts = score_ehr.sample(events_of(frame), count=20, **arguments)
    assert charts["label"].isna().sum() == 20


@pytest.mark.slow
def test_inspect_reports_a_problem_instead_of_raising_it(frame, options):
    assert score_ehr.inspect(frame, **options)["summary"]["labelled"] == 80
    assert "'site'" in score_ehr.inspect(frame)["problem"]["message"]


@pytest.mark.slow
def test_the_card_shows_the_figures_and_escapes_html(frame, options):
    renamed = frame.rename(columns={"PheCode:428.2": "<script>$x$"})
    model = score_ehr.train(renamed, **options | {"anchors": "<script>$x$"})
    html = model._repr_html_()
    assert f"{model.report['performance']['auc']['value']:.3f}" in html
    assert "&lt;script&gt;<span>$</span>" in html
    assert "<script" not in html


def test_plots_draw_the_reports_points(trained):
    performance = trained.report["performance"]
    roc, calibration = Figure().subplots(2)
    drawn = trained.plot_roc(roc).lines[1].get_ydata()
    assert list(drawn) == [point["tpr"] for point in performance["roc"]]
    drawn = trained.plot_calibration(calibration).lines[1].get_ydata()
    assert list(drawn) == [point["observed"] for point in performance["calibration"]]
