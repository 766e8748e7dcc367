"""Finding anchors in a stored cohort, over the API and in the training form."""

import polars as pl
import pytest
from playwright.sync_api import expect
from sqlalchemy import func, select

from app.store import tables
from tests.app.api.support import form, ok, problem
from tests.app.console.test_browser import press, shows_as_text

DRUG = "<b>furosemide</b>"
PATIENTS = {"I50.9": range(30), "I50.22": range(28, 40), "I50.1": range(3), DRUG: range(10, 50)}
COHORT = pl.DataFrame(
    {"patient_id": [f"p{row}" for row in range(100)]}
    | {code: [int(row in rows) for row in range(100)] for code, rows in PATIENTS.items()}
)


@pytest.fixture(scope="module")
def dataset_id(site):
    return ok(site.admin.post("/datasets", **form(cohort=COHORT)), 201)["id"]


def test_the_route_hides_small_groups_and_is_audited_and_cached(site, dataset_id):
    def ask(**query):
        return site.admin.post("/anchors", **form({"dataset_id": dataset_id, **query}))

    found = ok(ask(search="heart failure", like=["I50.9"]))["anchors"]
    assert [(row["anchor"], row["patients"], row["overlap"]) for row in found] == [
        ("I50*", 40, 30),
        ("I50.9", 30, 30),
        ("I50.22", 12, None),
    ]
    assert "Fewer than 5 patients have" in problem(ask(like=["I50.1"]), 422)["detail"]
    with site.deployment.database.read() as connection:
        assert connection.scalar(select(func.count()).select_from(tables.cache_entries)) == 1
    (entry,) = ok(site.admin.get("/audit", params={"action": "find_anchors"}))["entries"]
    assert entry["detail"]["dataset_id"] == dataset_id


@pytest.mark.parametrize("javascript", [True, False])
def test_the_user_searches_ticks_and_asks_for_suggestions(site, dataset_id, page, javascript):
    if not javascript:
        page = page.context.browser.new_page(java_script_enabled=False)
    page.goto(f"{site.admin.base_url}/console/sign-in?next=/cohorts/{dataset_id}")
    page.get_by_label("key").fill(site.deployment.admin_key)
    press(page, "Sign in")
    anchors = page.locator("#field-anchors")

    page.get_by_label("Find anchors").fill("haert failure")
    page.keyboard.press("Enter")
    page.get_by_role("checkbox", name="I50*").check()
    page.get_by_role("button", name="Suggest related codes").click()
    expect(page.get_by_role("row", name=f"{DRUG} same patients")).to_contain_text("40 30")
    shows_as_text(page, DRUG)
    expect(anchors).to_have_value("I50*")  # a suggestion is not added by itself

    page.get_by_role("checkbox", name=DRUG).check()
    if javascript:
        page.get_by_role("button", name=f"Remove {DRUG}").click()
        expect(page.get_by_role("checkbox", name=DRUG)).not_to_be_checked()
        page.get_by_role("checkbox", name=DRUG).check()
    press(page, "Check again")
    expect(anchors).to_have_value(f"I50*\n{DRUG}")
