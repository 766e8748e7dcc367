"""Training and bulk scoring through a real server and its worker."""

import io
import json

import numpy as np
import polars as pl
import pytest

from tests.app.api.support import (
    CONFIG,
    COVARIATES,
    PATIENT,
    figures,
    form,
    ok,
    patients_of,
    problem,
)
from tests.raw_export import ANCHORS, ANSWER, FAST_FIT, raw_tables, zipped

ANSWER_AS_TOML = '[orders]\ncode = "drug_code"'


@pytest.fixture(scope="module")
def servers(deploy):
    started = {}

    def on(backend):
        if backend not in started:
            started[backend] = deploy(backend).serve()
        return started[backend]

    return on


def finished(server, path, config, **files):
    accepted = ok(server.admin.post(path, **form(config, **files)), 202)
    return server.wait_for_job(accepted["job_id"])


def with_cell(table, column, value):
    return table.with_columns(
        pl.when(pl.col("patient_id") == "p0005").then(value).otherwise(column).alias(column)
    )


@pytest.mark.parametrize(("backend", "format_"), [("sqlite", "csv"), ("postgres", "parquet")])
def test_an_awkward_cohort_trains_and_scores_alike_in_bulk(servers, table, backend, format_):
    """Empty rows, a count of 10⁷, constant and duplicated covariates, 8 labels for rank 12."""
    server, codes = servers(backend), pl.col("^.*:.*$")
    nth_of_class = pl.int_range(pl.len()).over("label")
    awkward = with_cell(table, "SIM:001", 10**7).with_columns(
        pl.when(pl.int_range(pl.len()) >= len(table) - 10).then(codes * 0).otherwise(codes),
        label=pl.when(nth_of_class < 4).then("label"),
        site=1,
        years="age",
    )
    config = CONFIG | {"covariates": [*COVARIATES, "site", "years"], "rank": 12, "model": "awkward"}
    job = finished(server, "/train", config, cohort=awkward)
    assert (job["status"], job["progress"], job["version"]) == ("succeeded", 1, 1), job["error"]
    version = "/models/awkward/versions/1"
    assert ok(server.admin.get(f"{version}/report"))["warnings"]
    unpromoted = server.admin.post("/phenotype", json=PATIENT | {"model": "awkward"})
    assert "no alias 'production'" in problem(unpromoted, 404)["detail"]

    patients = patients_of(awkward)
    for patient in patients:
        patient["covariates"] |= {"site": 1, "years": patient["covariates"]["age"]}
    batch = {"model": "awkward", "version": 1, "patients": patients}
    results = ok(server.admin.post("/phenotype/batch", json=batch))["results"]
    assert np.isfinite(figures(results)).all()
    assert not any("converge" in warning for each in results for warning in each["warnings"])

    options = {"dataset_id": job["dataset_id"], "format": format_}
    bulk = finished(server, f"{version}/score", options)
    assert bulk["summary"]["rows"] == len(table), bulk["error"]
    download = server.admin.get(f"/jobs/{bulk['id']}/result")
    assert f"awkward-1-scores.{format_}" in download.headers["Content-Disposition"]
    scores = getattr(pl, f"read_{format_}")(io.BytesIO(download.content))
    assert scores["patient_id"].equals(table["patient_id"])
    in_bulk = scores.select("gamma", r"^e\d+$").to_numpy()
    np.testing.assert_allclose(in_bulk, figures(results), rtol=0, atol=1e-6)
    (entry,) = ok(server.admin.get("/audit?action=download"))["entries"]
    assert entry["detail"] == {"job_id": bulk["id"]}


def test_a_long_cohort_comes_with_patients_embeddings_and_a_code_map(servers, table):
    server, codes = servers("sqlite"), [name for name in table.columns if ":" in name]
    events = table.unpivot(codes, index="patient_id", variable_name="code", value_name="count")
    vectors = pl.DataFrame(np.random.default_rng(0).normal(size=(len(codes), 6)))
    job = finished(
        server,
        "/train",
        CONFIG | {"model": "mapped", "promote": True},
        cohort=events.filter(pl.col("count") > 0).with_columns(
            pl.col("code").replace("PheCode:428.2", "ICD10:I50.9")
        ),
        patients=table.drop(codes),
        embeddings=vectors.insert_column(0, pl.Series("code", codes)),
        code_map=b"from,to\nICD10:I50.9,PheCode:428.2\n",
    )
    assert job["status"] == "succeeded", job["error"]
    own, mapped = (
        ok(server.admin.post("/phenotype", json=PATIENT | {"model": "mapped", "counts": {code: 3}}))
        for code in ("ICD10:I50.9", "PheCode:428.2")
    )
    assert own == mapped
    lineage = ok(server.admin.get("/models/mapped/versions/1"))["lineage"]
    assert set(lineage["files"]) == {"cohort", "patients", "embeddings", "code_map"}


@pytest.mark.parametrize(
    ("backend", "spoil", "config", "words"),
    [
        ("sqlite", lambda t: with_cell(t, "SIM:001", -1), {}, ["SIM:001", "negative"]),
        ("postgres", lambda t: with_cell(t, "SIM:001", 0.5), {}, ["SIM:001", "fraction"]),
        (
            "sqlite",
            lambda t: t.with_columns(pl.col("label") * 0),
            {"anchors": []},
            ["label", "class"],
        ),
        ("postgres", lambda t: t, {"anchors": ["NEW:1"]}, ["anchor", "NEW:1"]),
    ],
    ids=["negative", "fractional", "one class", "unknown anchor"],
)
def test_a_refused_cohort_names_its_cause_and_leaves_no_version(
    servers, table, backend, spoil, config, words
):
    server = servers(backend)
    job = finished(server, "/train", CONFIG | config | {"model": "refused"}, cohort=spoil(table))
    assert (job["status"], job["version"]) == ("failed", None)
    assert all(word in job["error"]["message"] for word in words), job["error"]
    problem(server.admin.get("/models/refused"), 404)
    problem(server.admin.post(f"/jobs/{job['id']}/cancel"), 409)


def test_a_zip_of_raw_tables_is_trained_on_scored_and_reviewed(servers):
    server, version = servers("sqlite"), "/models/raw/versions/1"
    job = finished(
        server,
        "/train",
        FAST_FIT | {"model": "raw", "covariates": COVARIATES, "anchors": ANCHORS[:1]},
        cohort=zipped(raw_tables()),
        sources=ANSWER_AS_TOML.encode("utf-16"),
        anchors_file=ANCHORS[1].encode(),
    )
    assert job["status"] == "succeeded", job["error"]
    assert (job["config"]["anchors"], job["config"]["sources"]) == (ANCHORS, ANSWER)

    next_month = {f"{name}_2024_02": table for name, table in raw_tables(30, seed=1).items()}
    bulk = finished(server, f"{version}/score", {}, cohort=zipped(next_month))
    assert bulk["status"] == "succeeded", bulk["error"]
    scores = pl.read_csv(server.admin.get(f"/jobs/{bulk['id']}/result").content).sort("patient_id")
    is_case = np.arange(30) % 3 == 0
    assert scores.filter(is_case)["gamma"].min() > scores.filter(~is_case)["gamma"].max()

    review = {"model": "raw", "version": 1, "definition": "?", "reviewers": ["admin"], "count": 10}
    for cohort in (job, bulk):
        drawn = server.admin.post("/rounds", json=review | {"dataset_id": cohort["dataset_id"]})
        path = f"/rounds/{ok(drawn, 201)['id']}"
        assert server.admin.post(f"{path}/charts", json={"count": 5}).is_success
        assert len(pl.read_csv(server.admin.get(f"{path}/worksheet").content)) == 15


@pytest.mark.parametrize(
    ("config", "field"),
    [({"sources": ANSWER}, ""), ({"sources": ANSWER_AS_TOML}, ""), ({}, json.dumps(ANSWER))],
    ids=["object", "TOML", "form field"],
)
def test_sources_can_be_sent_in_several_forms(servers, config, field):
    request = form(config | {"anchors": ANCHORS}, cohort=zipped(raw_tables()))
    inspection = ok(servers("sqlite").admin.post("/inspect", data={"sources": field}, **request))
    assert inspection["problem"] is None
    assert "D400" in [code["code"] for code in inspection["codes"]]


def test_a_bad_sources_or_anchors_part_is_rejected(servers, tmp_path):
    (path := tmp_path / "sources.toml").write_text(ANSWER_AS_TOML)
    pl.DataFrame({"code": ANCHORS}).write_parquet(parquet := io.BytesIO())
    pl.DataFrame({"code": [428.0, 250.1]}).write_excel(workbook := io.BytesIO())
    for config, parts, status, words in [
        ({"sources": str(path)}, {}, 422, "not valid TOML"),
        ({"sources": ANSWER}, {"sources": path.read_bytes()}, 422, "not both"),
        ({}, {"sources": b"[orders]\ncod = 'x'"}, 422, "config.sources.orders.cod"),
        ({}, {"sources": b"\xff\x00\xfe"}, 422, "not Unicode"),
        ({}, {"sources": b"[orders]\nquery = 'SELECT 1'"}, 422, "runs no queries"),
        ({}, {"anchors_file": b"# nothing"}, 422, "lists no code"),
        ({}, {"anchors_file": b"I50.9\n" * 200_000}, 413, "larger than"),
        ({}, {"anchors_file": parquet.getvalue()}, 422, "text, CSV or xlsx"),
        ({}, {"anchors_file": workbook.getvalue()}, 422, "stored as numbers"),
    ]:
        answer = servers("sqlite").admin.post("/train", **form(config, cohort=b"x", **parts))
        assert words in problem(answer, status)["detail"]
