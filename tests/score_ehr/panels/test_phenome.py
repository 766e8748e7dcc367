import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import score_ehr
from app.cli import cli
from model_core.classifier import phenome as phenome_models
from score_ehr.features.phecodes import unroll, with_ancestors
from score_ehr.workflows import phenome as workflow
from tests.score_ehr.labs.support import with_warnings

N = 600
OPTIONS = {"covariates": ["age", "sex"], "rank": 3, "min_cases": 10}
# No code maps to CV_424 itself. I13.0 maps to two of its children, and to another phenotype.
PAIRS = [
    ("I50.1", "CV_424.1"),
    ("I50.22", "CV_424.11"),
    ("I50.9", "CV_424.2"),
    *(("I13.0", target) for target in ("CV_424.1", "CV_424.2", "GU_582")),
    ("N18.9", "GU_582"),
    ("C61", "CA_107"),
    ("E11.9", "250.2"),
    ("K21.9", "2501"),
    ("Q99.9", "GE_999"),
]
CODE_MAP = pl.DataFrame(PAIRS, ["ICD", "phecode"], orient="row")
INFO = pl.DataFrame(
    [("CV_424", "Heart failure", "Both"), ("CA_107", "Prostate cancer", "Male")],
    ["phecode", "phecode_string", "sex"],
    orient="row",
)
NAMES = ["250", "250.2", "2501", "CA_107", "CV_424", "CV_424.1", "CV_424.11", "CV_424.2", "GU_582"]


@cache
def cohort():
    rng = np.random.default_rng(0)
    is_male = rng.random(N) < 0.5
    hf, ckd, cancer, diabetes = rng.random((4, N)) < 0.2
    rates = {
        **dict.fromkeys(["I50.1", "I50.22", "I50.9", "I13.0"], 0.5 * hf),
        "N18.9": ckd,
        "C61": 0.02 + cancer * is_male,
        "E11.9": diabetes,
        "K21.9": np.full(N, 0.1),
        "Q99.9": np.arange(N) < 7,
        "RX:250": np.full(N, 0.2),
        **{f"RX:{k}": 0.1 + [hf, ckd, cancer, diabetes][k % 4] for k in range(1000, 1016)},
    }
    return pl.DataFrame(
        {
            "patient_id": [f"p{k}" for k in range(N)],
            "age": rng.integers(20, 90, N),
            "sex": np.where(is_male, "M", "F"),
            **{code: rng.poisson(rate) for code, rate in rates.items()},
        }
    )


def run(folder, code_map=CODE_MAP, **options):
    out = folder / "scores.parquet"
    options = {**OPTIONS, "code_names": INFO, **options}
    result, warned = with_warnings(score_ehr.score_phenome, cohort(), code_map, out, **options)
    rows = {row["phenotype"]: row for row in result.phenotypes.to_dicts()}
    return result, rows, pl.read_parquet(out), warned


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    return run(tmp_path_factory.mktemp("phenome"), with_panel=True)


def assert_close(scores, expected, tolerance):
    assert scores["patient_id"].equals(expected["patient_id"])
    np.testing.assert_allclose(scores[NAMES], expected[NAMES], atol=tolerance, rtol=0)


def test_a_phecode_has_its_ancestors_and_no_other_code_has_any():
    assert with_ancestors("CV_424.11") == ["CV_424", "CV_424.1", "CV_424.11"]
    assert with_ancestors("008.5") == ["008", "008.5"]
    assert with_ancestors("250.0") == ["250"]
    assert [with_ancestors(code) for code in ("2501", "7.2.11")] == [["2501"], ["7.2.11"]]
    assert unroll({"a": ["250.2"]}) == unroll({"a": ["250", "250.2"]})


def test_each_phenotype_takes_its_descendants_and_nothing_else(exact):
    _, rows, scores, warned = exact
    assert scores.columns == ["patient_id", *NAMES]
    sources = {"CV_424": "^I.*$", "CV_424.11": "I50.22", "250": "E11.9", "2501": "K21.9"}
    for name, columns in sources.items():
        has_code = cohort().select(pl.sum_horizontal(pl.col(columns)) > 0).to_series()
        assert rows[name]["with_anchor"] == has_code.sum()
    for name, row in rows.items():
        assert row["flagged"] == (scores[name] >= row["threshold"]).sum()
    assert rows["CV_424"]["name"] == "Heart failure"
    assert warned.keys() == {"unmapped_codes"}


def test_an_event_counts_once_and_never_predicts_its_own_anchor(exact):
    model = exact[0].panel["CV_424.1"]._trained
    columns = [code.removeprefix("phenotype:") for code in model.features.columns]
    assert model.features.model_codes("I13.0").count("phenotype:CV_424") == 1
    weights = dict(zip(columns, model.fitted.anchor_terms.proxy_weights, strict=True))
    unused = {code for code, weight in weights.items() if not weight}
    assert unused == {"CV_424", "CV_424.1", "CV_424.11", "CV_424.2", "GU_582"}


def test_a_sex_restriction_is_applied_and_its_exceptions_are_counted(exact):
    _, rows, scores, _ = exact
    is_female = cohort()["sex"] == "F"
    assert ((scores["CA_107"] == 0) == is_female).all()
    women = (is_female & (cohort()["C61"] > 0)).sum()
    assert rows["CA_107"]["warnings"].startswith(f"{women} patients with an anchor do not meet")


def test_the_saved_models_give_the_same_scores_and_so_does_one_added_later(exact, tmp_path):
    result, rows, scores, _ = exact
    result.panel.save(tmp_path / "phenome.model")
    panel = score_ehr.load(tmp_path / "phenome.model")
    assert_close(with_warnings(panel.predict, cohort())[0], scores, 1e-9)
    assert panel["GU_582"].threshold == pytest.approx(rows["GU_582"]["threshold"])
    panel = with_warnings(panel.add, cohort(), {"again": {"anchors": "phenotype:CV_424.1"}})[0]
    again = with_warnings(panel["again"].predict, cohort())[0]["gamma"]
    np.testing.assert_allclose(again, scores["CV_424.1"], atol=1e-9)


def test_first_order_scores_of_an_unrolled_map_are_within_their_stated_error(exact, tmp_path):
    pairs = [(code, parent) for code, target in PAIRS for parent in with_ancestors(target)]
    unrolled = pl.DataFrame(pairs, ["ICD", "phecode"], orient="row")
    result, _, scores, _ = run(tmp_path, unrolled, first_order=True)
    largest = np.abs(scores[NAMES].to_numpy() - exact[2][NAMES].to_numpy()).max()
    assert result.error["phenotypes"] == len(NAMES)
    assert result.error["largest"] == pytest.approx(largest, abs=1e-7)  # every row was sampled
    assert largest < 1e-6


def test_a_phenotype_that_fails_does_not_stop_the_others(tmp_path, monkeypatch):
    fit = phenome_models.calibrate

    def fail_for_one(weights, log_odds, anchored, *others):
        # No input is known to cause a numerical failure.
        if anchored.sum() == (cohort()["K21.9"] > 0).sum():
            raise FloatingPointError
        return fit(weights, log_odds, anchored, *others)

    monkeypatch.setattr(phenome_models, "calibrate", fail_for_one)
    only = ["250", "2501", "CA_107", "GE_999"]
    _, rows, scores, warned = run(tmp_path, covariates="age", ignore="sex", only=only)
    assert scores.columns == ["patient_id", "250"]
    assert "must use one of the `covariates`" in rows["CA_107"]["warnings"]
    assert rows["2501"]["warnings"] == "Its fit failed numerically."
    assert "phenotype_failed" in warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anchors": ["I50*"]}, "A phenome has no `anchors`"),
        ({"min_cases": 1}, "at least 5"),
        ({"min_cases": N}, "No phenotype occurs in 600 patients"),
        ({"only": "CV_42"}, "The code map has no phenotype 'CV_42'"),
        ({"code_names": INFO.with_columns(sex=pl.lit("1"))}, "must be Female, Male, Both"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(tmp_path, options, message):
    with pytest.raises(score_ehr.CohortError, match=message):
        run(tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_its_files_and_warns_of_a_long_run(exact, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workflow, "_LONG_SECONDS", 0)
    cohort().write_csv("cohort.csv")
    CODE_MAP.write_csv("map.csv")
    command = "phenome cohort.csv --code-map map.csv --covariates age,sex --rank 3 --only 250,2501"
    result = CliRunner().invoke(cli, f"{command} --out s.parquet --save-panel p.model")
    assert result.exit_code == 0, result.output
    assert "`--first-order`" in result.stderr.splitlines()[0]
    np.testing.assert_allclose(pl.read_parquet("s.parquet")["250"], exact[2]["250"], atol=1e-9)
    assert pl.read_csv("s.phenotypes.csv")["phenotype"].to_list() == [250, 2501]
    assert list(score_ehr.load("p.model")) == ["250", "2501"]
    result = CliRunner().invoke(cli, f"{command} --out s.parquet --first-order --json")
    assert json.loads(result.stdout)["error"]["changed_flags"] == 0
    assert "`--first-order`" not in result.stderr
    result = CliRunner().invoke(cli, f"{command} --out s.parquet --summary map.csv")
    assert "is one of the inputs" in result.stderr


@pytest.mark.slow
def test_a_cluster_gives_the_same_scores(exact, tmp_path, monkeypatch):
    monkeypatch.setattr(workflow, "_EXACT_ROWS", 100)
    local = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        scores = run(tmp_path, dask_scheduler=cluster.scheduler_address)[2]
        tasks = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "log_odds" in tasks
    assert_close(scores, exact[2], 1e-9)
