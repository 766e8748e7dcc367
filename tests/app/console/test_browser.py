"""A model's whole life cycle in Chromium, against a real server behind a path prefix."""

import pytest
from playwright.sync_api import expect

from app.console.formatting import field_label
from tests.app.api.support import simulated_table

CODE = '"><img src=x onerror=alert(1)>'
COLUMN = "<script>alert(2)</script>"
LEVEL = "</option><b>ward</b>"
FILE_NAME = "<i>cohort.csv"
PATIENT_ID = "</td><u>p1</u>"

expect.set_options(timeout=30_000)


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role(role, name=name).first.click()


def follow(page, name):
    press(page, name, "link")


def pick(page, field, typed):
    page.get_by_role("combobox", name=field, exact=True).fill(typed)
    page.keyboard.press("Enter")


def shows_as_text(page, *texts):
    for text in texts:
        assert text in page.locator("main").inner_text()
    assert page.locator("main :is(img, script, b, i, u)").count() == 0


def upload(page):
    table = simulated_table().rename({"PheCode:428.2": CODE, "label": "reviewed"})
    table = table.with_columns(table["female"].replace_strict({0: LEVEL, 1: "home"}).alias(COLUMN))
    content = table.drop("female").write_csv().encode()
    file = {"name": FILE_NAME, "mimeType": "text/csv", "buffer": content}
    page.get_by_label("Cohort", exact=True).set_input_files(file)
    press(page, "Upload and check")


def choose_settings(page):
    expect(page.get_by_label(field_label("label"), exact=True)).to_have_value(
        ""
    )  # never guessed from its values
    page.get_by_label(field_label("label"), exact=True).select_option("reviewed")
    page.get_by_label(field_label("model"), exact=True).fill("hf")
    page.get_by_role("button", name=f"Remove {COLUMN}").click()
    pick(page, "Covariates", "alert(2)")
    pick(page, field_label("anchors"), "ONERROR img")
    page.get_by_role("combobox", name=field_label("anchors")).fill("phecode:42")
    page.keyboard.press("ArrowDown")
    highlighted = page.get_by_role("option", selected=True).locator("span").inner_text()
    page.keyboard.press("Enter")
    press(page, "Check again")
    expect(page.locator(".tiles")).to_contain_text("Patients300")
    shows_as_text(page, CODE, COLUMN, LEVEL, FILE_NAME)
    return [CODE, highlighted]


def train(page, rank):
    page.get_by_text("More settings").click()
    page.get_by_label("Rank").fill(str(rank))
    page.get_by_label(field_label("max_em_steps")).fill("1")
    press(page, "Start training")
    follow(page, "Read the model card")  # the job's page reloads itself when the job ends


def confirm_promotion(page, version):
    press(page, f"Promote version {version}")
    expect(page.get_by_role("status")).to_contain_text(f"Version {version} is in production")


def score_one_patient(page):
    follow(page, "Score one patient")
    pick(page, "Search for a code to add", "onerror")
    page.keyboard.type("3\nRXNORM:4603 5\n<b>unknown</b>")
    page.get_by_label("age", exact=True).fill("71")
    page.get_by_label("utilization").fill("4")
    page.get_by_label(COLUMN).select_option(LEVEL)
    page.get_by_label("Patient id").fill(PATIENT_ID)
    press(page, "Score")
    shows_as_text(page, f"{CODE} = 3", f"{COLUMN} = {LEVEL}", "not in the model: <b>unknown</b>")
    return float(page.locator("data").get_attribute("value"))


def test_sign_in_train_read_promote_score_and_roll_back(page, sqlite_deployment):
    server = sqlite_deployment.serve(path_prefix="/phenotyping")
    root = f"{server.url}/phenotyping/console"
    requested_urls = []
    page.on("request", lambda request: requested_urls.append(request.url))

    def over_http():
        covariates = {"age": 71, "utilization": 4, COLUMN: LEVEL}
        patient = {"counts": {CODE: 3, "RXNORM:4603": 5}, "covariates": covariates}
        return server.admin.post("/phenotype", json=patient).raise_for_status().json()

    page.goto(root)
    page.get_by_label("Admin key").fill(sqlite_deployment.admin_key)
    press(page, "Sign in")
    expect(page.get_by_role("heading", name="There are no models yet")).to_be_visible()
    follow(page, "Train a model")
    upload(page)
    anchors = choose_settings(page)
    train(page, rank=4)

    stored = server.admin.get("/models/hf/versions/1").json()
    assert (stored["config"]["anchors"], stored["aliases"]) == (anchors, [])
    auc = stored["report"]["performance"]["auc"]["value"]
    expect(page.locator(".tiles").last).to_contain_text(f"AUC{auc:.2f}")
    for plot in ("ROC curve", "Precision and recall", "Calibration", "Density of all patients"):
        expect(page.get_by_role("img", name=plot)).to_be_visible()
    shows_as_text(page, CODE, COLUMN, stored["lineage"]["files"]["cohort"])
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    follow(page, "Promote…")
    confirm_promotion(page, 1)

    follow(page, "Version 1")
    follow(page, "Train again with changes")
    train(page, rank=6)
    follow(page, "Compare with production")
    expect(page.get_by_role("row", name="Rank 4 6")).to_be_visible()
    follow(page, "Put version 2 in production")
    confirm_promotion(page, 2)
    assert score_one_patient(page) == pytest.approx(over_http()["gamma"], abs=1e-9)

    follow(page, "hf")
    follow(page, "Roll back to version 1")
    assert over_http()["version"] == 2  # not before it is confirmed
    press(page, "Roll back to version 1")
    assert over_http()["version"] == 1

    follow(page, "Audit trail")
    shows_as_text(page, PATIENT_ID)
    assert page.get_by_role("row", name="admin Promoted or rolled back").count() == 3
    press(page, "Sign out")
    page.goto(root)
    expect(page.get_by_label("Admin key")).to_be_visible()
    assert [url for url in requested_urls if not url.startswith(root)] == []
