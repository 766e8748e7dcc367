import gzip
import hashlib
from importlib.metadata import version

import numpy as np
import pytest
from pydantic import ValidationError

from model_core import Score
from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.predict import score_file
from score_ehr.workflows.train import train_model
from tests.score_ehr.sources.support import Files, as_csv, as_parquet, as_xlsx, rows_of
from tests.score_ehr.workflows.support import (
    CONFIG,
    QUICK,
    patient,
    simulated,
    wide_rows,
    write_csv,
)
from tests.shared_data import shared_file


def train_on(tmp_path, rows, progress=None, **config):
    files = CohortFiles(write_csv(tmp_path / "cohort.csv", rows))
    return train_model(files, TrainingConfig(**CONFIG | QUICK | config), progress=progress)


@pytest.mark.slow
def test_eicu_gives_one_model_and_one_set_of_scores_in_every_format(tmp_path):
    wide = shared_file("cohorts/eicu_heart_failure.csv.gz")
    header, *body = rows_of(gzip.decompress(wide.read_bytes()).decode())
    body = [[row[0], *(float(cell) if cell else None for cell in row[1:])] for row in body]
    events = [
        [row[0], code, count]
        for row in reversed(body)
        for code, count in zip(header[5:], row[5:], strict=True)
        if count
    ]
    sparse_cells = [[*row[:5], *(count or None for count in row[5:])] for row in body]
    forms = [
        {"cohort": wide},
        {
            "cohort": as_csv([["patient_id", "code", "count"], *events]),
            "patients": as_csv(row[:5] for row in [header, *body]),
        },
        {"cohort": as_parquet([row[::-1] for row in [header, *body]])},
        {"cohort": as_xlsx([header, *sparse_cells])},
    ]
    config = TrainingConfig(
        covariates=["age", "female"],
        log_covariates=["utilization"],
        anchors=["PheCode:428.1", "PheCode:428.2"],
        cross_validate=False,
        **QUICK,
    )
    results = []
    for form in forms:
        files = Files(tmp_path).save(**form)
        model = train_model(files, config)
        score_file(model, files, tmp_path / "scores.csv")
        results.append((model, (tmp_path / "scores.csv").read_text().splitlines()))
    first, scores = results[0]
    assert (len(first.codes), len(scores)) == (261, 1772)
    for model, other_scores in results[1:]:
        assert (model.codes, model.features.covariates) == (first.codes, first.features.covariates)
        np.testing.assert_equal(model.score.to_state()[0], first.score.to_state()[0])
        assert other_scores == scores


def test_the_library_gives_the_same_scores(tmp_path):
    cohort = simulated()
    plain = {"covariates": cohort.covariate_names, "log_covariates": [], "ignore": ["site"]}
    model = train_on(tmp_path, wide_rows(), method="paper", **plain)
    counts = cohort.counts[:, [cohort.codes.index(code) for code in model.codes]]
    library = Score("paper", **QUICK).fit(counts, cohort.labels, covariates=cohort.covariates)
    scores = model.score_patients([patient(row) for row in range(300)])
    expected = library.predict_proba(counts, covariates=cohort.covariates)[:, 1]
    np.testing.assert_allclose([score.gamma for score in scores], expected, atol=1e-6)
    assert model.report["performance"]["rows"] == 80


def test_lineage_and_expected_inputs(model, cohort_path):
    lineage, inputs = model.lineage, model.expected_inputs()
    assert lineage["files"]["cohort"] == hashlib.sha256(cohort_path.read_bytes()).hexdigest()
    assert lineage["data_sha256"] not in lineage["files"].values()  # the code map counts too
    assert (lineage["seed"], lineage["software_version"]) == (5, version("score-ehr"))
    assert TrainingConfig(**lineage["config"]) == model.config
    assert (set(inputs["anchors"]), inputs["mapped_codes"]) == (set(model.config.anchors), 2)
    assert [(c["name"], c["log"], c["levels"]) for c in inputs["covariates"]] == [
        ("age", False, []),
        ("female", False, []),
        ("site", False, ["North", "East", "South"]),
        ("utilization", True, []),
    ]


def test_visits_reach_the_fit_as_groups_and_progress_only_rises(tmp_path, monkeypatch):
    fit, seen, fractions = Score.fit, {}, []
    monkeypatch.setattr(Score, "fit", lambda *a, **k: seen.update(k) or fit(*a, **k))
    rows = wide_rows([*range(100), *range(50)])
    for later_visit in rows[101:]:
        later_visit[2] += 1
    model = train_on(tmp_path, rows, lambda stage, fraction: fractions.append(fraction))
    assert list(seen["groups"][:50]) == list(seen["groups"][100:])
    assert len(set(seen["groups"])) == model.report["data"]["patients"] == 100
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


def test_a_fit_option_reaches_score_without_being_listed(cohort_path, monkeypatch):
    class WithPooling(TrainingConfig):
        pooling: bool = True

    class Reached(Exception):
        pass

    def fit(score, *arguments, **keywords):
        raise Reached(score.pooling, score.rank, score.anchors)

    monkeypatch.setattr(Score, "fit", fit)
    config = WithPooling(pooling=False, anchors=simulated().anchors[:1], **CONFIG, **QUICK)
    with pytest.raises(Reached) as caught:
        train_model(CohortFiles(cohort_path), config)
    pooling, rank, ((column,),) = caught.value.args
    assert (pooling, rank, type(column)) == (False, QUICK["rank"], int)


def test_constant_and_duplicated_covariates_give_finite_scores(tmp_path):
    header, *body = wide_rows()
    rows = [[*header, "twin", "one", "ward"], *([*row, row[2], 1, "A"] for row in body)]
    covariates = [*CONFIG["covariates"], "twin", "one", "ward"]
    model = train_on(tmp_path, rows, covariates=covariates)
    one = patient(0)
    one.covariates |= {"twin": 3, "one": 2, "ward": "A"}
    assert 0 <= model.score_patients([one], explain=True)[0].gamma <= 1


def test_the_papers_method_trains_without_labels(tmp_path):
    model = train_on(tmp_path, wide_rows(labels=[-1] * 300), method="paper")
    assert type(model).from_bytes(model.to_bytes()).report["performance"] is None


@pytest.mark.parametrize(
    ("labels", "config", "field", "cause"),
    [
        ([0, -1] * 150, {}, "cohort", "one class only"),
        ([-1] * 300, {}, "cohort", "No row has a label"),
        (None, {"anchors": ["PheCode:0"]}, "config.anchors", "'PheCode:0'"),
        (None, {"min_patients": 301}, "cohort", "no code occurs"),
    ],
)
def test_refusals_name_their_cause(tmp_path, labels, config, field, cause):
    with pytest.raises(CohortError, match=cause) as caught:
        train_on(tmp_path, wide_rows(labels=labels), **config)
    assert caught.value.field == field


@pytest.mark.parametrize(
    "config",
    [
        {"covariate": ["age"]},
        {"covariates": ["Label"]},
        {"id": "label"},
        {"model": "a/b"},
        {"model": "a\n"},
        {"rank": 0},
        {"k_m": float("nan")},
        {"encoding": "rot13"},
    ],
)
def test_an_impossible_config_is_refused(config):
    with pytest.raises(ValidationError):
        TrainingConfig(**config)
