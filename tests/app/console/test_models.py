import copy
import dataclasses
import re

import pytest
from scipy.stats import binomtest

from app.console.formatting import percent
from app.console.pages.patient import read_counts
from app.console.plots import bar_extents, performance_plots
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.app.api.support import PATIENT, install, ok
from tests.app.console.support import CARD, text_of

MODEL = "/console/models/heart-failure"
PAGES = [
    "/console",
    MODEL,
    CARD,
    f"{CARD}/try",
    f"{MODEL}/versions/2",
    f"{MODEL}/versions/production",
    f"{MODEL}/versions/2/promote",
    f"{MODEL}/compare?first=1&second=2",
    "/console/train",
    "/console/jobs",
    "/console/audit",
]


@pytest.mark.parametrize("path", PAGES)
def test_a_page_has_no_inline_scripts_or_styles(site, path):
    answer = site.visitor.get(path)
    assert "not a certified medical device" in text_of(answer)
    policy = answer.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    assert answer.headers["cache-control"] == "no-store"
    assert not re.search(r"<style|<script(?! src)|\s(style|on\w+)=|//", answer.text)


def test_the_card_compares_the_list_with_the_code_rule(site, versions):
    text, counts = text_of(site.visitor.get(CARD)), versions[0].report["patient_list"]
    assert f"The list has about {counts['flagged']} patients" in text
    assert f"adds {counts['added']} and drops {counts['dropped']}" in text
    assert "NPV F1" in text


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/console/nowhere", 404, "There is no page at this address"),
        ("/console/models/other", 404, "no model named 'other'"),
        (f"{MODEL}/versions/9", 404, "no version 9"),
        (f"{MODEL}/versions/{10**30}/promote", 404, "no version"),
        (f"{MODEL}/compare?first=1&second=x", 422, "second"),
        ("/console/jobs/<b>", 404, "no job '<b>'"),
        ("/console/cohorts/gone", 404, "no stored cohort"),
    ],
)
def test_a_wrong_address_gets_a_page_that_says_why(site, path, status, message):
    assert message in text_of(site.visitor.get(path), status)


def test_a_card_starts_with_its_warnings_and_claims_nothing_unmeasured(site, versions):
    card = text_of(site.visitor.get(f"{MODEL}/versions/2"))
    assert card.index(versions[1].report["warnings"][0]["message"]) < card.index("Most influential")
    assert "ROC" not in card


def test_the_plots_put_the_reports_points_where_they_belong(versions):
    report = versions[0].report
    roc, _, calibration = performance_plots(report)
    assert roc.path([(0, 0), (0.25, 1)]) == "0.0,100.0 25.0,0.0"
    chosen = report["threshold"]
    assert roc.series[0].dots == [(1 - chosen["specificity"], chosen["sensitivity"])]
    assert len(calibration.series[0].dots) == len(report["performance"]["calibration"])
    one_bin = {"calibration": [{"predicted": 0.3, "observed": 0.25, "rows": 20}]}
    (series,) = performance_plots(report | {"performance": report["performance"] | one_bin})[
        2
    ].series
    wilson = binomtest(5, 20).proportion_ci(method="wilson")
    assert [y for _, y in series.whiskers[0]] == pytest.approx(list(wilson), abs=1e-4)
    assert bar_extents([3, -1]) == [(25, 75), (0, 25)]


def test_percentages_are_never_rounded_to_0_or_100():
    shares = [0, 0.0004, 0.25, 0.9996, 1, None]
    assert [percent(share) for share in shares] == ["0%", "<1%", "25%", ">99%", "100%", "–"]


def test_an_imported_report_with_markup_and_missing_values_is_shown_safely(site, versions):
    report = copy.deepcopy(versions[0].report)
    report["warnings"] = [{"code": "x", "message": "<b>careful</b>"}]
    report["em"] |= {"objective": [1e308, -1e308, 0.0, 0.0], "stopped": ""}
    report |= {"top_codes": [], "embedding_map": {"bins": 0, "all": [], "likely_cases": [[]]}}
    content = dataclasses.replace(versions[0], report=report).to_bytes()
    ok(site.admin.post("/models/imported/versions", files={"model": content}), 201)
    # Importing rejects incomplete points, but a version that is already stored may have them.
    report["performance"] |= {"roc": [{}], "calibration": [{"predicted": None}], "thresholds": [{}]}
    report["em"]["cross_validation"] = [{}]
    install(site.deployment, dataclasses.replace(versions[0], report=report), name="stored")
    for name in ("imported", "stored"):
        card = text_of(site.visitor.get(f"/console/models/{name}/versions/1"))
        assert "<b>careful</b>" in card
        assert "Imported" in card


def test_a_confirmation_names_new_covariates_and_expires_when_production_changes(site, versions):
    install(site.deployment, *versions, versions[0], name="moving")
    path = "/console/models/moving/versions/2/promote"
    assert "rejects requests that do not include: female." in text_of(site.visitor.get(path))
    ok(site.admin.put("/models/moving/aliases/production", json={"version": 3}))
    assert "Production has changed" in text_of(site.visitor.submit(path, replaces="1"), 409)
    assert ok(site.admin.get("/models/moving"))["aliases"] == {"production": 3}
    assert site.visitor.submit(path, replaces="3").status_code == 303
    assert ok(site.admin.get("/models/moving"))["aliases"] == {"production": 2}


def test_the_model_file_is_downloaded_and_audited(site, versions):
    content = site.visitor.submit(f"{CARD}/export").content
    assert PhenotypeModel.from_bytes(content).report == versions[0].report
    assert site.audit(action="export")[0]["actor"] == "admin"


def test_counts_are_read_as_people_type_and_paste_them():
    text = "a, 2\r\nb\t3.0\n\n a;1 \nVitamin B 12\n250.1\nx, y 4\n008.5\t"
    expected = {"a": 3, "b": 3, "Vitamin B 12": 1, "250.1": 1, "x, y": 4, "008.5": 0}
    assert read_counts(text, ["Vitamin B 12"]) == expected


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"counts": "a 1\nb, -2"}, "Line 2: the count -2"),
        ({"counts": "a 1.5"}, "Line 1: the count 1.5"),
        ({"counts": "a 1", "covariate-0": "old"}, "'old' is not a number"),
        ({"counts": "a 1", "patient_id": "p" * 300}, "patient_id"),
    ],
)
def test_the_form_keeps_its_text_when_a_patient_is_rejected(site, fields, message):
    answer = site.visitor.submit(f"{CARD}/try", **fields)
    assert message in text_of(answer, 422)
    assert all(typed in answer.text for typed in fields.values())
    assert answer.text.count('aria-invalid="true"') == 1


def test_the_audit_trail_is_searched_and_paged(site):
    patients = [PATIENT | {"patient_id": f"p{number:02}"} for number in range(60)]
    ok(site.admin.post("/phenotype/batch", json={"model": "heart-failure", "patients": patients}))

    def search(**filters):
        answer = site.visitor.submit("/console/audit", **filters)
        return re.findall(r"\bp\d\d\b", text_of(answer)), answer.text

    newest, html = search(action="score")
    older, _ = search(action="score", before=re.search(r'"before" value="(\d+)"', html)[1])
    assert newest + older == [patient["patient_id"] for patient in reversed(patients)]
    day = site.audit(patient_id="p07")[0]["at"][:10]
    assert search(patient_id="p07", first_day=day, last_day=day)[0] == ["p07"]
    assert html.count('type="date"') == 2
    assert "No matching entries" in search(last_day="2001-01-01")[1]
