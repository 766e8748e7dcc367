"""Uploading several raw tables, and correcting how they are read."""

import pytest
from playwright.sync_api import expect

from app.console.formatting import field_label
from app.console.tables_form import corrected_sources, table_forms, tables_to_form
from app.web.cohort_archives import MAX_COHORT_FILES
from score_ehr.table_mapping import TableMapping
from tests.app.api.support import ok
from tests.app.console.support import text_of
from tests.app.console.test_browser import follow, press, shows_as_text
from tests.app.console.test_whole_job import check_page, sign_in
from tests.raw_export import ANCHORS, raw_tables, write_folder

ODD_COLUMN = '"><b>held'
CLAIMS = {
    "role": "events",
    "id": "member",
    "code": ["dx*", "drug\nname"],
    "prefix": ["DX", "RX"],
    "exclude": {"status": ["void, late", "0"]},
}


@pytest.mark.parametrize(
    ("controls", "stated", "changes"),
    [
        ({"code-1": "drug\r\nname"}, {}, None),
        ({"date": "paid"}, {}, {"date": "paid"}),
        ({"id": "", "visit": "claim"}, {}, {"id": None, "visit": "claim"}),
        ({"code-1": ""}, {}, {"code": "dx*", "prefix": "DX"}),
        ({"code-1": "", "code-2": "cpt"}, {}, {"code": ["dx*", "cpt"], "prefix": ["DX", ""]}),
        ({"values-0": '"void, late", 1'}, {}, {"exclude": {"status": ["void, late", "1"]}}),
        ({"exclude-0": ""}, {}, {"exclude": {}}),
        ({"date": "paid"}, {"Claims.csv": TableMapping(count="n")}, {"date": "paid", "count": "n"}),
    ],
)
def test_only_what_was_changed_is_corrected(controls, stated, changes):
    tables = [{"name": "claims", "columns": ["dx1", "dx2"], "mapping": CLAIMS, "questions": {}}]
    (table,) = table_forms(tables)
    assert table.patterns == ["dx*"]
    fields = tables_to_form(tables) | {f"{table.key}-{n}": text for n, text in controls.items()}
    assert corrected_sources(fields, stated) == ({"claims": CLAIMS | changes} if changes else {})


def upload(site, part, files):
    return site.visitor.submit("/console/train", files=[(part, file) for file in files])


def test_several_files_and_a_folder_are_stored_as_the_same_cohort(site):
    files = [(f"{name}.csv", table.write_csv()) for name, table in raw_tables().items()]
    in_folder = [(f"May/{name}", text) for name, text in [(".hidden", "x"), *reversed(files)]]
    several, folder = (
        ok(site.admin.get("/datasets/" + answer.headers["location"].rpartition("/")[2]))
        for answer in (upload(site, "cohort", files), upload(site, "cohort_folder", in_folder))
    )
    assert (several["name"], folder["name"]) == ("diagnoses.csv and 3 more", "May")
    assert several["files"] == folder["files"]


@pytest.mark.parametrize(
    ("names", "status", "message"),
    [
        ([], 422, "file is missing"),
        (["a.csv", "a.csv"], 422, "Several files are named 'a.csv'"),
        ([f"{n}.csv" for n in range(2 * MAX_COHORT_FILES)], 413, "Upload them as one zip"),
    ],
)
def test_files_that_cannot_be_packed_are_explained(site, names, status, message):
    assert message in text_of(upload(site, "cohort", [(name, "x") for name in names]), status)


def test_a_table_with_very_many_columns_lists_them_once(site):
    tables = raw_tables(20)
    tables["patients"] = tables["patients"].with_columns(**{f"field {n}x": n for n in range(300)})
    files = [(f"{name}.csv", table.write_csv()) for name, table in tables.items()]
    html = site.visitor.get(upload(site, "cohort", files).headers["location"]).text
    assert 0 < html.count('value="field 299x"') < 5


def open_table(page, name):
    controls = page.get_by_role("group", name=f"Table {name}")
    if not controls.is_visible():
        page.get_by_text(f"Correct {name}").click()
    return controls


@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_folder_is_uploaded_corrected_and_trained_on(
    page, sqlite_deployment, tmp_path, has_scripts
):
    server, tables = sqlite_deployment.serve(), raw_tables()
    tables["orders"] = tables["orders"].rename({"held": ODD_COLUMN})
    if not has_scripts:
        page = page.context.browser.new_page(java_script_enabled=False)
    check = check_page if has_scripts else lambda page, name: None
    sign_in(page, f"{server.url}/console", sqlite_deployment.admin_key)
    follow(page, "Train a model")
    check(page, "tables-upload")
    page.get_by_label("Or a whole folder").set_input_files(write_folder(tmp_path / "may", tables))
    press(page, "Upload and check")
    shows_as_text(page, "Which column is the code?", "It could be drug_code, med_code.")
    check(page, "tables-question")

    orders = open_table(page, "orders")
    orders.get_by_label("Codes", exact=True).select_option("med_code")
    orders.get_by_label("Leave out rows by", exact=True).select_option(ODD_COLUMN)
    orders.get_by_label("Values to leave out", exact=True).fill("yes")
    if not has_scripts:  # the choices also survive a form that is rejected
        page.get_by_label(field_label("model"), exact=True).fill("no good")
        press(page, "Check again")
        shows_as_text(page, "cannot be named")
        page.get_by_label(field_label("model"), exact=True).fill("may")
    press(page, "Check again")
    shows_as_text(page, "Next, choose the anchor codes", f"{ODD_COLUMN} (excludes rows)")
    expect(open_table(page, "orders").get_by_label("Codes", exact=True)).to_have_value("med_code")

    code_list = {"name": "hf.txt", "mimeType": "text/plain", "buffer": "\n".join(ANCHORS).encode()}
    page.get_by_label("Code list").set_input_files(code_list)
    open_table(page, "patients").get_by_label("Sex").select_option("")
    press(page, "Check again")
    check(page, "tables-checked")
    press(page, "Start training")
    job = server.wait_for_job(page.url.rpartition("/")[2])
    assert job["status"] == "succeeded", job["error"]
    sources = job["config"]["sources"]
    assert (job["config"]["anchors"], set(sources)) == (ANCHORS, {"orders", "patients"})
    assert sources["orders"]["exclude"] == {ODD_COLUMN: ["yes"]}
    assert "sex" not in sources["patients"]

    if not has_scripts:  # otherwise the job's page reloads itself
        page.reload()
    follow(page, "Read the model card")
    expect(page.get_by_role("row", name="orders events patient_id med_code")).to_be_visible()
    check(page, "tables-card")
    follow(page, "Train again with changes")
    expect(open_table(page, "orders").get_by_label("Codes", exact=True)).to_have_value("med_code")
