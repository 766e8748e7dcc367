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

from tests.app.console.test_browser import follow, pick, press, shows_as_text
from tests.shared_data import shared_file

DEFINITION = "<b>Diabetes</b> of any type.\nNot in pregnancy alone."
NOTE = "<img src=x onerror=alert(1)>"
PREFIX = "=<i>"
LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 740}


def look(page, name):
    violations = Axe().run(page).response["violations"]
    assert [(each["id"], each["nodes"][0]["html"]) for each in violations] == [], name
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
    look(page, "upload")
    press(page, "Upload and check")
    expect(page.locator(".notice")).to_contain_text("Next, find the anchor codes")
    pick(page, "Anchor codes", "icd9 diabetes mellitus")
    pick(page, "Anchor codes", "rxfor diabetes mellitus")
    expect(page.get_by_role("button", name="Remove ICD9:250")).to_contain_text("iabetes")
    look(page, "settings")
    press(page, "Start training")
    follow(page, "Read the model card")
    expect(page.locator(".notice")).to_contain_text("has not been validated")
    expect(page.locator(".notice code").first).to_have_text("prevalence")
    look(page, "first-card")


def draw(page):
    follow(page, "Draw charts for review")
    page.get_by_label("Definition").fill(DEFINITION)
    for name in ("ana", "ben"):
        pick(page, "Reviewers", name)
    page.get_by_label("Charts to draw").fill("60")
    page.get_by_label("Link into the EHR").fill("https://ehr.example/chart/{patient_id}")
    look(page, "new-round")
    press(page, "Draw the charts")
    worksheet = download(page, "Download CSV")
    assert len(worksheet) == 72
    assert all(row["patient_id"].startswith(f"'{PREFIX}") for row in worksheet)
    return [row["patient_id"][1:] for row in worksheet]


def review(page, truth, slips):
    """By keyboard alone, with a break after the first chart."""
    look(page, "my-charts")
    follow(page, "meps")
    follow(page, "Start reviewing")
    shows_as_text(page, *DEFINITION.splitlines(), PREFIX)
    look(page, "chart")
    page.keyboard.press("t")
    page.keyboard.type(NOTE)
    page.keyboard.press("Escape")
    worklist = page.url.partition("/charts/")[0]
    for done in range(100):
        patient = page.get_by_role("heading", level=1).inner_text().removeprefix("Patient ")
        with page.expect_navigation():
            page.keyboard.press("ny"[truth[patient] != (patient in slips)])
        if page.url == worklist:
            break
        if not done:
            page.goto(worklist)
            shows_as_text(page, NOTE)
            look(page, "worklist")
            follow(page, "Go on reviewing")
    expect(page.locator("main")).to_contain_text("You have answered them all")


def settle_and_train(page, truth, disputes):
    follow(page, "Reviews")
    look(page, "rounds")
    follow(page, "meps")
    expect(page.locator(".tiles")).to_contain_text(f"Agreement{1 - disputes / 12:.0%}")
    look(page, "round")
    follow(page, "All charts")
    look(page, "all-charts")
    page.go_back()
    follow(page, "Settle disagreements")
    look(page, "settle")
    for _ in range(disputes):
        patient = page.get_by_role("heading", level=1).inner_text().removeprefix("Patient ")
        press(page, ("No", "Yes")[truth[patient]])
    press(page, "Train from this round")
    follow(page, "Read the model card")
    expect(page.locator(".heading")).to_contain_text("60 labels")
    expect(page.locator("main")).to_contain_text(f"Reviewers agree on {12 - disputes} of 12")
    look(page, "card")


def use(page, cohort):
    follow(page, "Score a cohort")
    attach(page, "Cohort", cohort.write_csv().encode())
    look(page, "score")
    press(page, "Start scoring")
    follow(page, "See the flagged patients")
    shows_as_text(page, PREFIX, "iabetes")
    look(page, "flagged")
    return download(page, "Download the list")


@pytest.mark.timeout(900)
def test_from_an_extract_with_no_labels_to_a_list_of_patients(page, sqlite_deployment):
    marked = PREFIX + pl.col("patient_id").cast(str)
    labels = (
        pl.read_csv(shared_file("panels/meps.labels.csv.gz"))
        .select(patient_id=marked, label="diabetes")
        .drop_nulls()
    )
    cohort = pl.read_csv(shared_file("panels/meps.csv.gz")).with_columns(patient_id=marked)
    cohort, truth = cohort.join(labels, "patient_id", "semi"), dict(labels.rows())
    this_month, next_month = cohort[:4500], cohort[4500:]
    server = sqlite_deployment.serve()
    root = f"{server.url}/console"

    sign_in(page, root, sqlite_deployment.admin_key)
    first_model(page, this_month)
    wanted = draw(page)
    slips = sorted({patient for patient in wanted if wanted.count(patient) == 2})[:3]
    for name, own_slips in (("ana", slips[:1]), ("ben", slips[1:])):
        sign_in(page, root, sqlite_deployment.create_key(name, "reviewer"))
        review(page, truth, own_slips)
    sign_in(page, root, sqlite_deployment.admin_key)
    settle_and_train(page, truth, len(slips))

    page.get_by_label("Set it for").select_option("target_ppv")
    page.get_by_label("Percent").fill("90")
    press(page, "Make that version")
    expect(page.locator("main")).to_contain_text("set for a PPV of 90%")
    follow(page, "Evaluate on new charts")
    attach(page, "Cohort", next_month.join(labels, "patient_id").write_csv().encode())
    look(page, "evaluate")
    press(page, "Evaluate")
    expect(page.locator("main")).to_contain_text(f"On {len(next_month):,} labelled rows")
    look(page, "evaluation")
    follow(page, "Version 3")
    follow(page, "Promote…")
    press(page, "Promote version 3")

    listed = use(page, next_month)
    flagged = [truth[row["patient_id"][1:]] for row in listed if row["predicted_label"] == "1"]
    assert len(listed) == len(next_month)
    assert sum(flagged) > 0.75 * len(flagged) > 50
    follow(page, "Watch")
    expect(page.locator(".notice")).to_contain_text("No clear shift")
    follow(page, "meps")
    use(page, next_month.drop("RXFOR:250"))
    expect(page.locator(".notice")).to_contain_text("differ clearly")
    follow(page, "Watch")
    look(page, "watch")
    follow(page, "meps")
    expect(page.get_by_role("heading", name="The patients have shifted")).to_be_visible()
    look(page, "model")
