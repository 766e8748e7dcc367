"""From a real extract with no labels to a list of patients, in Chromium.

With SCREENSHOTS set to a folder, each page is saved there at laptop and at phone width.
"""

import csv
import gzip
import io
import os

import polars as pl
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from app.console.formatting import field_label
from tests.app.console.test_browser import follow, pick, press, shows_as_text
from tests.shared_data import shared_file

DEFINITION = "<b>Diabetes</b> of any type.\nNot in pregnancy alone."
NOTE = "<img src=x onerror=alert(1)>"
PREFIX = "=<i>"
LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 740}


def check_page(page, name):
    """Check the page's accessibility, and that it fits a phone and a laptop."""
    violations = Axe().run(page).response["violations"]
    assert [(violation["id"], violation["nodes"][0]["html"]) for violation in violations] == [], (
        name
    )
    for size in (PHONE, LAPTOP):
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") == size["width"], name
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{size['width']}.png", full_page=True)


def sign_in(page, root, key):
    page.context.clear_cookies()
    page.goto(root)
    page.get_by_label("Admin key").fill(key)
    press(page, "Sign in")


def attach(page, label, content):
    file = {"name": "meps.csv", "mimeType": "text/csv", "buffer": content}
    page.get_by_label(label, exact=True).set_input_files(file)


def download(page, button):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    return list(csv.DictReader(io.StringIO(started.value.path().read_text("utf-8-sig"))))


def first_model(page, cohort):
    follow(page, "Train a model")
    attach(page, "Cohort", cohort.write_csv().encode())
    attach(
        page,
        "Code names (optional)",
        gzip.decompress(shared_file("panels/meps.names.csv.gz").read_bytes()),
    )
    check_page(page, "upload")
    press(page, "Upload and check")
    expect(page.locator(".notice")).to_contain_text("Next, choose the anchor codes")
    pick(page, field_label("anchors"), "icd9 diabetes mellitus")
    pick(page, field_label("anchors"), "rxfor diabetes mellitus")
    expect(page.get_by_role("button", name="Remove ICD9:250")).to_contain_text("iabetes")
    check_page(page, "settings")
    press(page, "Start training")
    follow(page, "Read the model card")
    expect(page.locator(".notice")).to_contain_text("has not been validated")
    expect(page.locator(".notice code").first).to_have_text("prevalence")
    check_page(page, "first-card")


def draw(page):
    follow(page, "Draw charts for review")
    page.get_by_label("Definition").fill(DEFINITION)
    for name in ("ana", "ben"):
        pick(page, "Reviewers", name)
    page.get_by_label("Charts to draw").fill("60")
    page.get_by_label("Link to the EHR").fill("https://ehr.example/chart/{patient_id}")
    check_page(page, "new-round")
    press(page, "Draw the charts")
    worksheet = download(page, "Download CSV")
    assert len(worksheet) == 72
    assert all(row["patient_id"].startswith(f"'{PREFIX}") for row in worksheet)
    return [row["patient_id"][1:] for row in worksheet]


def review(page, truth, mistakes):
    """Answer every chart with the keyboard, returning to the worklist after the first one."""
    check_page(page, "my-charts")
    follow(page, "meps")
    follow(page, "Start reviewing")
    shows_as_text(page, *DEFINITION.splitlines(), PREFIX)
    check_page(page, "chart")
    page.keyboard.press("t")
    page.keyboard.type(NOTE)
    page.keyboard.press("Escape")
    worklist = page.url.partition("/charts/")[0]
    for done in range(100):
        patient = page.get_by_role("heading", level=1).inner_text().removeprefix("Patient ")
        with page.expect_navigation():
            page.keyboard.press("ny"[truth[patient] != (patient in mistakes)])
        if page.url == worklist:
            break
        if not done:
            page.goto(worklist)
            shows_as_text(page, NOTE)
            check_page(page, "worklist")
            follow(page, "Continue reviewing")
    expect(page.locator("main")).to_contain_text("You have answered all your charts")


def settle_and_train(page, truth, disputes):
    follow(page, "Reviews")
    check_page(page, "rounds")
    follow(page, "meps")
    expect(page.locator(".tiles")).to_contain_text(f"Agreement{1 - disputes / 12:.0%}")
    check_page(page, "round")
    follow(page, "All charts")
    check_page(page, "all-charts")
    page.go_back()
    follow(page, "Resolve disagreements")
    check_page(page, "settle")
    for _ in range(disputes):
        patient = page.get_by_role("heading", level=1).inner_text().removeprefix("Patient ")
        press(page, ("No", "Yes")[truth[patient]])
    press(page, "Train from this round")
    follow(page, "Read the model card")
    expect(page.locator(".heading")).to_contain_text("60 labels")
    expect(page.locator("main")).to_contain_text(f"Reviewers agree on {12 - disputes} of 12")
    check_page(page, "card")


def score_cohort(page, cohort):
    follow(page, "Score a cohort")
    attach(page, "Cohort", cohort.write_csv().encode())
    check_page(page, "score")
    press(page, "Start scoring")
    follow(page, "See the flagged patients")
    shows_as_text(page, PREFIX, "iabetes")
    check_page(page, "flagged")
    return download(page, "Download the list")


@pytest.mark.timeout(900)
def test_from_an_extract_with_no_labels_to_a_list_of_patients(page, sqlite_deployment):
    prefixed_id = PREFIX + pl.col("patient_id").cast(str)
    labels = (
        pl.read_csv(shared_file("panels/meps.labels.csv.gz"))
        .select(patient_id=prefixed_id, label="diabetes")
        .drop_nulls()
    )
    cohort = pl.read_csv(shared_file("panels/meps.csv.gz")).with_columns(patient_id=prefixed_id)
    cohort, truth = cohort.join(labels, "patient_id", "semi"), dict(labels.rows())
    this_month, next_month = cohort[:4500], cohort[4500:]
    server = sqlite_deployment.serve()
    root = f"{server.url}/console"

    sign_in(page, root, sqlite_deployment.admin_key)
    first_model(page, this_month)
    drawn_patients = draw(page)
    mistakes = sorted(
        {patient for patient in drawn_patients if drawn_patients.count(patient) == 2}
    )[:3]
    for name, reviewer_mistakes in (("ana", mistakes[:1]), ("ben", mistakes[1:])):
        sign_in(page, root, sqlite_deployment.create_key(name, "reviewer"))
        review(page, truth, reviewer_mistakes)
    sign_in(page, root, sqlite_deployment.admin_key)
    settle_and_train(page, truth, len(mistakes))

    page.get_by_label("Set by").select_option("target_ppv")
    page.get_by_label("Percentage").fill("90")
    press(page, "Create version")
    expect(page.locator("main")).to_contain_text("set for a PPV of 90%")
    follow(page, "Evaluate on new charts")
    attach(page, "Cohort", next_month.join(labels, "patient_id").write_csv().encode())
    check_page(page, "evaluate")
    press(page, "Evaluate")
    expect(page.locator("main")).to_contain_text(f"Measured on {len(next_month):,} labelled rows")
    check_page(page, "evaluation")
    follow(page, "Version 3")
    follow(page, "Promote…")
    press(page, "Promote version 3")

    listed = score_cohort(page, next_month)
    flagged = [truth[row["patient_id"][1:]] for row in listed if row["predicted_label"] == "1"]
    assert len(listed) == len(next_month)
    assert sum(flagged) > 0.75 * len(flagged) > 50
    follow(page, "Monitor drift")
    expect(page.locator(".notice")).to_contain_text("No clear drift")
    follow(page, "meps")
    score_cohort(page, next_month.drop("RXFOR:250"))
    expect(page.locator(".notice")).to_contain_text("differ clearly")
    follow(page, "Monitor drift")
    check_page(page, "watch")
    follow(page, "meps")
    expect(page.get_by_role("heading", name="Drift detected")).to_be_visible()
    check_page(page, "model")
