"""Lab values on each surface of the service. The tests share one model and one server."""

import io
import json
import re
from html import unescape

import numpy as np
import polars as pl
import pytest

import score_ehr
from app.cli.demo_cohort import NT_PROBNP, code_names, simulated_cohort
from app.console.formatting import field_label
from app.console.typed_results import read_results
from app.web.http_errors import Problem
from tests.app.api.support import CONFIG, MODEL, PATIENT, VERSION_1, form, ok
from tests.app.console.support import CARD, Visitor, text_of
from tests.app.console.test_browser import follow, pick, press

COLUMN = f"{NT_PROBNP} (pg/mL)"
LAB_ANCHOR = f"{NT_PROBNP}>=0.9 ng/mL"
REQUEST = PATIENT | {"model": MODEL}
OPTIONS = CONFIG | {
    "measurements": [NT_PROBNP],
    "anchors": ["PheCode:428.1", LAB_ANCHOR],
    "cross_validate": False,
}


@pytest.fixture(scope="module")
def table():
    whole = pl.read_csv(io.BytesIO(simulated_cohort(lab_values=True)), infer_schema=False)
    return whole[:400, :25]


@pytest.fixture(scope="module")
def server(deploy, table):
    deployment = deploy()
    server = deployment.serve()
    server.key = deployment.admin_key
    upload = form(OPTIONS | {"promote": True}, cohort=table, code_names=code_names())
    server.job = server.wait_for_job(ok(server.admin.post("/train", **upload), 202)["job_id"])
    assert server.job["status"] == "succeeded"
    return server


@pytest.fixture(scope="module")
def visitor(server):
    with Visitor(base_url=server.url, timeout=60, trust_env=False, follow_redirects=True) as client:
        client.sign_in(server.key)
        yield client


def score(server, value, unit):
    patient = REQUEST | {"measurements": {NT_PROBNP: [{"value": value, "unit": unit}]}}
    return ok(server.admin.post("/phenotype", json=patient))["gamma"]


def test_the_card_gives_the_units_and_what_the_lab_anchor_selects(visitor):
    card = text_of(visitor.get(CARD))
    assert "(1 with lab values)" in card
    assert f"{LAB_ANCHOR}: selects patients with any result that is at least 900 pg/mL" in card
    assert f"Code Unit {NT_PROBNP} NT-proBNP in serum or plasma pg/mL" in card


def test_in_a_browser_anchors_survive_and_a_typed_result_is_explained(page, server):
    page.goto(server.url + CARD)
    page.get_by_label("Admin key").fill(server.key)
    press(page, "Sign in")
    follow(page, "Train again with changes")
    pick(page, field_label("anchors"), "probnp high")
    pick(page, field_label("anchors"), f"{NT_PROBNP} > 2000")
    press(page, "Check again")
    anchors = page.locator("#field-anchors").input_value().splitlines()
    assert anchors == [*OPTIONS["anchors"], f"{NT_PROBNP}:high", f"{NT_PROBNP} > 2000"]
    assert page.locator("#field-measurements").input_value() == NT_PROBNP
    assert "above 2000 pg/mL" in page.locator("main").inner_text()

    page.goto(f"{server.url}{CARD}/try")
    page.get_by_label("Codes and their counts").fill("PheCode:428.2, 3\nRXNORM:4603, 5")
    pick(page, "Search for a lab test to add", "probnp")
    page.keyboard.type("2400")
    for name, value in PATIENT["covariates"].items():
        page.get_by_label(name, exact=True).fill(str(value))
    press(page, "Score")
    assert f"{NT_PROBNP} = 2400 pg/mL\nNT-proBNP" in page.locator(".weights").inner_text()
    shown = float(page.locator("data").get_attribute("value"))
    assert shown == pytest.approx(score(server, 2.4, "ng/mL"), abs=1e-9)
    assert shown > score(server, 50, "pg/mL")


def test_the_form_suggests_the_column_of_values_and_can_turn_values_off(server, visitor):
    path = f"/console/cohorts/{server.job['dataset_id']}"
    suggested = visitor.get(path)
    lists = dict(re.findall(r'<textarea id="field-(\w+)".*?>(.*?)</textarea>', suggested.text))
    assert (unescape(lists["measurements"]), lists["ignore"]) == (COLUMN, "")
    assert re.search(r'name="lab_values"[^>]* checked', suggested.text)
    assert "Codes whose lab values are used" in text_of(suggested)

    without = text_of(visitor.submit(path, model=MODEL, measurements=COLUMN))
    assert "Codes whose lab values are used" not in without
    assert "Training cannot start yet" not in without


def test_the_flagged_list_and_the_drift_page_show_the_values(server, visitor, table):
    tenfold = table.with_columns(pl.col(COLUMN).cast(pl.Float64, strict=False) * 10)
    started = server.admin.post(f"{VERSION_1}/score", **form({"details": True}, cohort=tenfold))
    job = server.wait_for_job(ok(started, 202)["job_id"])
    flagged = text_of(visitor.get(f"/console/jobs/{job['id']}/patients"))
    assert re.search(rf"NT-proBNP in serum or plasma {NT_PROBNP} : [\d.]+ pg/mL", flagged)

    monitoring = ok(server.admin.get(f"{VERSION_1}/monitoring"))
    training, week = monitoring["training"], monitoring["weeks"][0]["rates"]
    drift = text_of(visitor.get(f"{CARD}/watch"))
    assert f"of the values of '{NT_PROBNP}' are high" in drift
    for rates in (training, week):
        assert f"{rates['anchors'][LAB_ANCHOR]:.1%} {LAB_ANCHOR}" in drift
        shares = rates["lab_values"][NT_PROBNP]
        assert "{measured:.1%} {low:.1%} {high:.1%}".format(**shares) in drift


def test_a_reviewer_sees_results_newest_first_and_no_anchor(server, visitor):
    rows = [
        (f"p{n}", test, f"202{year}-03-01", str(5 + year + n / 10), "%")
        for n in range(30)
        for test in ("hba1c", "other")
        for year in (2, 0, 6, 1, 5, 3, 4)
    ]
    labs = pl.DataFrame(rows, ["patient_id", "lab_name", "date", "result", "unit"], orient="row")
    stored = ok(server.admin.post("/datasets", **form(cohort=labs)), 201)
    options = {"model": "diabetes", "definition": "Diabetes", "reviewers": ["admin"], "count": 10}
    options |= {"dataset_id": stored["id"], "config": {"anchors": ["hba1c>=13"]}}
    chart = f"/reviews/{ok(server.admin.post('/rounds', json=options), 201)['id']}/charts/1"
    n = int(ok(server.admin.get(chart))["patient_id"][1:])
    results = [f"{5 + year + n / 10:g} % 202{year}-03-01" for year in range(6, -1, -1)]
    listed = " ".join([*results[:5], "2 more results", *results[5:]])
    text = text_of(visitor.get("/console" + chart))
    assert f"hba1c {listed} 7 other {listed} 7" in text
    assert "anchor" not in text
    assert ">=" not in text


@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")  # about rare codes and empty rows
def test_the_client_gives_the_same_gamma_as_the_model(server, table, tmp_path):
    (path := tmp_path / "model").write_bytes(server.admin.get(f"{VERSION_1}/export").content)
    model, rows = score_ehr.load(path), table[:60]
    with score_ehr.Client(server.url, server.key) as client:
        served = client.predict(rows, MODEL)["gamma"]
        sent = PATIENT | {"measurements": {NT_PROBNP: [{"value": "<20", "unit": "ng/L"}]}}
        (result,) = client.score(sent, MODEL, counted=True)
    np.testing.assert_allclose(served, model.predict(rows)["gamma"], atol=1e-6)
    assert result["counted"]["measurements"] == {NT_PROBNP: {"value": "<20", "unit": "pg/mL"}}


def test_promotion_warns_if_only_the_new_version_uses_values(server, visitor, versions):
    exported = server.admin.get(f"{VERSION_1}/export").content
    for model in (versions[0].to_bytes(), exported):
        ok(server.admin.post("/models/upgraded/versions", files={"model": model}), 201)
    for live, other, warns in ((1, 2, True), (2, 1, False)):
        ok(server.admin.put("/models/upgraded/aliases/production", json={"version": live}))
        text = text_of(visitor.get(f"/console/models/upgraded/versions/{other}/promote"))
        assert ("Calling systems should send lab values" in text) == warns


def test_metrics_count_a_code_that_is_sent_only_as_a_result(server):
    def received():
        pattern = rf'^score_codes_total{{model="{MODEL}".*}} (.*)'
        return float(re.search(pattern, server.admin.get("/metrics").text, re.MULTILINE)[1])

    score(server, 100, "pg/mL")
    before = received()
    score(server, 100, "pg/mL")
    assert received() - before == len(PATIENT["counts"]) + 1


def test_kserve_scores_the_counts_and_warns_that_values_are_missing(server):
    counts = PATIENT["counts"] | {NT_PROBNP: 1}
    tensors = [
        ("codes", "BYTES", [3], list(counts)),
        ("counts", "INT64", [1, 3], list(counts.values())),
        ("covariates", "FP64", [1, 3], list(PATIENT["covariates"].values())),
    ]
    inputs = [dict(zip(("name", "datatype", "shape", "data"), t, strict=True)) for t in tensors]
    answer = ok(server.admin.post(f"/v2/models/{MODEL}/infer", json={"inputs": inputs}))
    outputs = {output["name"]: output["data"][0] for output in answer["outputs"]}
    expected = ok(server.admin.post("/phenotype", json=REQUEST | {"counts": counts}))
    assert outputs["gamma"] == pytest.approx(expected["gamma"])
    assert any("relies on the values" in warning for warning in json.loads(outputs["warnings"]))


KNOWN = {"a1c", "Glucose", "Glucose, serum", "Vitamin B 12"}.__contains__


@pytest.mark.parametrize(
    ("line", "code", "value", "unit"),
    [
        ("a1c, 7.9, %", "a1c", "7.9", "%"),
        ("a1c\t7,9\t%", "a1c", "7,9", "%"),
        ("a1c,7.9,%", "a1c", "7.9", "%"),
        ("a1c 7.9 %", "a1c", "7.9 %", None),
        ("Glucose, serum; >600; mg/dL", "Glucose, serum", ">600", "mg/dL"),
        ("Glucose, not detected", "Glucose", "not detected", None),
        ("Vitamin B 12 300", "Vitamin B 12", "300", None),
        ("a1c,7.9,10*9/L", "a1c", "7.9", "10*9/L"),
    ],
)
def test_a_typed_result_is_split_into_code_value_and_unit(line, code, value, unit):
    assert read_results(f"{line}\n\n{line}", KNOWN) == {code: [{"value": value, "unit": unit}] * 2}


@pytest.mark.parametrize("line", ["a1c", "a1c, , %", "a1c, haemolysed", "sodium, 140"])
def test_a_line_that_would_be_ignored_is_rejected(line):
    with pytest.raises(Problem) as raised:
        read_results(f"a1c 7\n{line}", KNOWN)
    assert raised.value.detail.startswith("Line 2 of the lab results")
