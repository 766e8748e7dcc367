"""Scoring, evaluating and suggesting from files."""

import polars as pl
import pytest
from sklearn.metrics import roc_auc_score

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.workflows import scoring_input
from score_ehr.workflows.evaluate import evaluate_file
from score_ehr.workflows.predict import score_file
from score_ehr.workflows.suggest import suggest_charts
from score_ehr.workflows.train import train_model
from tests.score_ehr.workflows.support import (
    CONFIG,
    QUICK,
    patient,
    read_csv,
    simulated,
    wide_rows,
    write_csv,
)


@pytest.fixture
def save(tmp_path):
    def save(*tables):
        return CohortFiles(*(write_csv(tmp_path / f"{n}.csv", t) for n, t in enumerate(tables)))

    return save


def gammas(model, rows):
    return [score.gamma for score in model.score_patients([patient(row) for row in rows])]


def warning_codes(summary):
    return {warning["code"] for warning in summary["warnings"]}


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_file_gives_the_same_scores_as_single_patients(
    model, save, tmp_path, monkeypatch, format
):
    monkeypatch.setattr(scoring_input, "_BLOCK_ROWS", 7)
    out, ids = tmp_path / "out", []
    summary = score_file(model, save(wide_rows(range(20))), out, format=format, on_ids=ids.extend)
    table = pl.read_csv(out) if format == "csv" else pl.read_parquet(out)
    scores = model.score_patients([patient(row) for row in range(20)])
    assert table.columns == ["patient_id", "gamma", *(f"e{k + 1}" for k in range(model.rank))]
    assert table["patient_id"].to_list() == ids == [score.patient_id for score in scores]
    for row, score in zip(table.rows(), scores, strict=True):
        assert row[1:] == pytest.approx([score.gamma, *score.embedding], abs=1e-6)
    assert summary["predicted_positive"] == sum(score.predicted_label for score in scores)


def test_a_scoring_file_may_lack_labels_and_codes_and_have_other_columns(model, save, tmp_path):
    header, *body = wide_rows(range(3))
    columns = [p for p, name in enumerate(header) if name != "label" and any(r[p] for r in body)]
    columns = sorted({*columns, header.index("female")}, reverse=True)
    rows = [[*(row[p] for p in columns), "Name"] for row in [header, *body]]
    summary = score_file(model, save(rows), tmp_path / "out")
    assert [float(r["gamma"]) for r in read_csv(tmp_path / "out")] == pytest.approx(
        gammas(model, range(3))
    )
    assert summary["unknown_codes"] == ["Name", "SIM:119"]  # which too few patients had
    assert {"unknown_codes", "absent_codes"} <= warning_codes(summary)


@pytest.mark.parametrize(
    ("prefix", "value", "rows", "warns"),
    [("SIM:1", 60, 1, False), ("SIM:1", 60, 9, True), ("age", 500, 1, True)],
)
def test_a_file_is_called_unusual_only_for_many_odd_rows_or_a_value_out_of_range(
    model, save, tmp_path, prefix, value, rows, warns
):
    header, *body = wide_rows()
    for row in body[:rows]:
        row[:] = [
            value if name.startswith(prefix) else c for name, c in zip(header, row, strict=True)
        ]
    summary = score_file(model, save([header, *body]), tmp_path / "out", details=True)
    assert pl.read_csv(tmp_path / "out")["unusual"][:rows].cast(bool).all()
    assert ("unusual_patients" in warning_codes(summary)) == warns


def test_a_long_file_can_be_scored_by_a_model_trained_on_a_wide_one(model, save, tmp_path):
    events = [[f"p{r:03}", c.lower(), n] for r in range(3) for c, n in patient(r).counts.items()]
    files = save([["patient_id", "dx", "n"], *events], [row[:6] for row in wide_rows(range(3))])
    score_file(model, files, tmp_path / "out", options=FileOptions(code_column="dx"), details=True)
    rows = read_csv(tmp_path / "out")
    assert [float(row["gamma"]) for row in rows] == pytest.approx(gammas(model, range(3)))
    assert list(rows[0])[-2:] == ["predicted_label", "unusual"]


def test_column_names_and_the_window_carry_over_from_training(save, tmp_path):
    events, visits = [["who", "dx", "n", "on"]], [["who", "hf", "seen", *patient(0).covariates]]
    for row in wide_rows(range(100))[1:]:
        counts = patient(int(row[0][1:])).counts
        events += [[row[0], code, n, "2020-01-05"] for code, n in counts.items()]
        events.append([row[0], simulated().anchors[0], 50, "2021-01-01"])
        visits.append([*row[:2], "2020-01-01", *row[2:6]])
    names = {
        "id": "who",
        "label": "hf",
        "code_column": "dx",
        "date_column": "on",
        "index_date": "seen",
    }
    config = TrainingConfig(window_days_after=30, **names, **CONFIG, **QUICK)
    model = train_model(save(events, visits), config)
    score_file(model, save(events, visits), tmp_path / "out")
    rows = read_csv(tmp_path / "out")
    assert list(rows[0].items())[:2] == [("who", "p000"), ("index_date", "2020-01-01")]
    assert [float(row["gamma"]) for row in rows] == pytest.approx(gammas(model, range(100)))


def test_ids_stay_text_in_a_spreadsheet(model, save, tmp_path):
    ids = ["=1+1", "+1", "-A1", "@SUM(A1)", "007", "-5", 'a,"b"']
    header, *body = wide_rows(range(len(ids)))
    files = save([header, *([name, *row[1:]] for name, row in zip(ids, body, strict=True))])
    score_file(model, files, tmp_path / "out")
    written = [row["patient_id"] for row in read_csv(tmp_path / "out")]
    assert written == [*(f"'{name}" for name in ids[:4]), *ids[4:]]
    score_file(model, files, tmp_path / "out", format="parquet")
    assert pl.read_parquet(tmp_path / "out")["patient_id"].to_list() == ids


def test_a_failure_leaves_the_earlier_scores_alone(model, save, tmp_path):
    out = tmp_path / "results" / "out"
    out.parent.mkdir()
    out.write_text("earlier")

    def interrupt(ids):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        score_file(model, save(wide_rows(range(3))), out, on_ids=interrupt)
    assert [path.read_text() for path in out.parent.iterdir()] == ["earlier"]


def test_a_file_with_none_of_the_models_columns_is_refused(model, save, tmp_path):
    rows = [[*row[:6], "dx"] for row in wide_rows(range(3))]
    with pytest.raises(CohortError, match=r"No known code.*'dx'"):
        score_file(model, save(rows), tmp_path / "out")


def test_evaluation_uses_the_labelled_rows(model, save):
    labels = simulated().true_labels.copy()
    labels[250:] = -1
    metrics = evaluate_file(model, save(wide_rows(range(100, 300), labels)))
    assert metrics["rows"] == 150
    expected = roc_auc_score(labels[100:250], gammas(model, range(100, 250)))
    assert metrics["auc"]["value"] == pytest.approx(expected)
    assert metrics["at_threshold"]["threshold"] == model.threshold
    assert "training_data" not in warning_codes(metrics)


def test_evaluation_on_the_training_file_warns(model, cohort_path):
    assert "training_data" in warning_codes(evaluate_file(model, CohortFiles(cohort_path)))


def test_evaluation_needs_both_classes(model, save):
    with pytest.raises(CohortError, match="one class only"):
        evaluate_file(model, save(wide_rows(range(5), [0] * 5)))


def test_only_unlabelled_charts_are_suggested(model, save):
    suggestions = suggest_charts(model, save(wide_rows(range(20), [0, -1] * 10)), count=4)
    rows = [int(chart["patient_id"][1:]) for chart in suggestions["charts"]]
    assert (suggestions["unlabelled"], len(set(rows))) == (10, 4)
    assert all(row % 2 for row in rows)
    assert [chart["gamma"] for chart in suggestions["charts"]] == pytest.approx(gammas(model, rows))
    with pytest.raises(CohortError, match="Every row has a label"):
        suggest_charts(model, save(wide_rows(range(5), [0] * 5)))
