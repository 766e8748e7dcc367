"""Training and bulk scoring through a real server and its worker."""

import io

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
