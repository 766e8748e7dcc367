"""A graded phenotype, from the training form through a review round to a score."""

import csv
import io

import numpy as np
import pytest
from playwright.sync_api import expect

import score_ehr
from model_core import simulate_ehr
from tests.app.api.support import CONFIG, MODEL, form, ok, patients_of, problem, simulated_table
from tests.app.api.test_rounds import Reviewer, start
from tests.app.console.test_browser import press
from tests.app.console.test_whole_job import check_page, sign_in
from tests.score_ehr.sources.support import as_csv

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
LEVELS = ["none", "=mild", "<b>severe"]
TRUTH = {
    f"p{n:04d}": LEVELS[y * (1 + n % 2)]
    for n, y in enumerate(simulate_ehr(300, n_labelled=80, seed=0).true_labels)
}


def answer_by_worksheet(admin, path):
    text = admin.get(f"{path}/worksheet").content.decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text))
    assert dict(zip(header, rows[0], strict=True))["choices"] == "none | =mild | <b>severe | unsure"

    def send(answer_of):
        filled = [[*row[:3], answer_of(row[1]), *row[4:]] for row in rows]
        worksheet = as_csv([header, *filled]).encode()
        return admin.post(f"{path}/worksheet", files={"worksheet": worksheet})

    assert "not one of the `levels`" in problem(send(lambda _: "yes"), 422)["detail"]
    assert ok(send(lambda patient: TRUTH[patient].upper()))["answers"] == len(rows)


def test_a_graded_round_trains_a_model_that_scores_each_level(sqlite_deployment, page):
    server, table = sqlite_deployment.serve(), simulated_table()
    admin, root = server.admin, f"{server.admin.base_url}/console"
    round_ = start(admin, table, config=CONFIG | {"levels": LEVELS}, count=100)
    keys = [sqlite_deployment.create_key(name, "reviewer") for name in round_["reviewers"]]
    ana, ben = (Reviewer(admin, key, round_["id"]) for key in keys)
    path = f"/rounds/{round_['id']}"
    shared = min(ana.charts().keys() & ben.charts().keys())
    assert ok(ana.get())["levels"] == LEVELS
    assert problem(ana.answer(shared, "yes"), 422)["field"] == "answer"
    ok(ana.answer(shared, " NONE"))
    assert ana.charts()[shared]["answer"] == "none"

    sign_in(page, root, keys[1])
    page.goto(f"{root}{ben.path}/charts/{shared}")
    check_page(page, "graded-review")
    with page.expect_navigation():
        page.keyboard.press("2")
    assert ben.charts()[shared]["answer"] == "<b>severe"
    answer_by_worksheet(admin, path)

    sign_in(page, root, sqlite_deployment.admin_key)
    page.goto(f"{root}{path}/charts/{shared}")
    press(page, "=mild")
    expect(page.locator(".tiles")).to_contain_text("weighted κ")
    check_page(page, "graded-round")
    progress = ok(admin.get(path))
    answers = [TRUTH[c["patient_id"]] for c in ok(admin.get(f"{path}/charts"))["charts"]]
    answers[shared - 1] = "=mild"
    assert progress["verdicts"] == {name: answers.count(name) for name in [*LEVELS, "unsure"]}

    started = ok(admin.post("/train", **form({"round_id": round_["id"]})), 202)
    server.wait_for_job(started["job_id"])
    data = ok(admin.get(f"/models/{MODEL}/versions/1"))["report"]["data"]
    assert (data["labelled"], data["positives"]) == (100, progress["cases"])
    assert data["agreement"]["kappa"] == pytest.approx(progress["agreement"]["kappa"])
    page.goto(f"{root}/models/{MODEL}/versions/1")
    expect(page.get_by_role("heading", name="Calibration: at least <b>severe")).to_be_visible()
    check_page(page, "graded-card")
    page.goto(f"{root}/models/{MODEL}/versions/1/try")
    page.get_by_label("Codes and their counts").last.fill(f"{CONFIG['anchors'][0]}, 3")
    press(page, "Score")
    expect(page.get_by_role("rowheader", name="<b>severe")).to_be_visible()
    check_page(page, "graded-patient")
    page.goto(f"{root}/cohorts/{round_['dataset_id']}?like={started['job_id']}")
    expect(page.get_by_label("Levels of a graded label")).to_have_value("\n".join(LEVELS))

    score = ok(admin.post("/phenotype", json=patients_of(table)[0] | {"version": 1}))
    assert list(score["levels"]) == LEVELS
    assert score["gamma"] == pytest.approx(1 - score["levels"]["none"])
    with score_ehr.Client(str(admin.base_url), sqlite_deployment.admin_key) as client:
        scores = client.predict(table, MODEL, 1)
    assert scores.columns[3:6] == [f"p_{level}" for level in LEVELS]
    assert np.allclose(scores.row(0)[3:6], list(score["levels"].values()))
