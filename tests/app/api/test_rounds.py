"""Review rounds over the API."""

import csv
import io
from concurrent.futures import ThreadPoolExecutor

import fastexcel
import polars as pl
import pytest
import sqlalchemy as sa

import score_ehr
from app.store import tables
from model_core import simulate_ehr
from tests.app.api.support import CONFIG, MODEL, bearer, form, ok, problem
from tests.score_ehr.sources.support import as_csv

FORMULA = "=HYPERLINK(1)"
TRUTH = {
    f"p{n:04d}": ("no", "yes")[y]
    for n, y in enumerate(simulate_ehr(300, n_labelled=80, seed=0).true_labels)
}


def start(admin, table, **changes):
    stored = ok(
        admin.post("/datasets", files={"cohort": table.drop("label").write_csv().encode()}), 201
    )
    options = {
        "model": MODEL,
        "config": CONFIG,
        "dataset_id": stored["id"],
        "definition": "Any",
        "reviewers": ["ana", "ben"],
        "count": 40,
    }
    return ok(admin.post("/rounds", json=options | {"double_share": 0.25} | changes), 201)


class Reviewer:
    def __init__(self, client, key, round_id):
        self._client, self._headers, self.path = client, bearer(key), f"/reviews/{round_id}"

    def get(self, path=""):
        return self._client.get(self.path + path, headers=self._headers)

    def charts(self):
        return {each["number"]: each for each in ok(self.get())["items"]}

    def answer(self, number, answer, note=""):
        given = {"answer": answer, "note": note}
        return self._client.put(
            f"{self.path}/charts/{number}/answer", json=given, headers=self._headers
        )


def reviewers(deployment, client, round_):
    return [
        Reviewer(client, deployment.create_key(name, "reviewer"), round_["id"])
        for name in round_["reviewers"]
    ]


def test_a_reviewer_sees_only_their_own_charts_and_no_hint_of_the_answer(fresh, table):
    round_ = start(fresh.admin, table, link="https://ehr.example/chart?id={patient_id}")
    ana, ben = reviewers(fresh.deployment, fresh.admin, round_)
    hers, his = ana.charts(), ben.charts()
    assert (len(hers.keys() | his.keys()), len(hers.keys() & his.keys())) == (40, 10)
    shared, his_alone = min(hers.keys() & his.keys()), min(his.keys() - hers.keys())
    ok(ben.answer(shared, "yes", "his note"))

    chart = ana.get(f"/charts/{shared}")
    row = table.filter(patient_id=ok(chart)["patient_id"]).row(0, named=True)
    counts = {each["code"]: each["count"] for each in chart.json()["record"]["codes"]}
    assert counts == {code: count for code, count in row.items() if ":" in code and count}
    assert chart.json()["link"].endswith(row["patient_id"])
    for hint in ("gamma", "stratum", "weight", "his note", "ben", '"yes"'):
        assert hint not in chart.text + ana.get().text
    problem(ana.get(f"/charts/{his_alone}"), 404)
    problem(ana.answer(his_alone, "no"), 404)
    stranger = Reviewer(fresh.admin, fresh.deployment.create_key("cy", "reviewer"), round_["id"])
    problem(stranger.get(), 404)
    problem(stranger.get(f"/charts/{shared}"), 404)
    actions = [(e["actor"], e["action"]) for e in fresh.audit(patient_id=row["patient_id"])]
    assert actions == [("ana", "review.view"), ("ben", "review.answer")]


def test_concurrent_answers_survive_a_kill_and_are_deleted_with_the_cohort(deployment, table):
    server = deployment.serve("--no-jobs")
    round_ = start(server.admin, table)
    ana, ben = reviewers(deployment, server.admin, round_)
    shared = min(ana.charts().keys() & ben.charts().keys())
    sent = [(ana, "yes"), (ben, "no"), (ana, "unsure"), (ben, "no")]
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda each: each[0].answer(shared, each[1]).is_success, sent))
    server.kill()

    admin = deployment.serve("--no-jobs").admin
    path = f"/rounds/{round_['id']}"
    history = ok(admin.get(f"{path}/charts/{shared}"))["history"]
    assert sorted(each["answer"] for each in history) == sorted(answer for _, answer in sent)
    assert ok(admin.get(path))["disputed"] == [shared]
    assert (
        admin.put(f"{path}/charts/{shared}/settlement", json={"answer": "yes"}).status_code == 204
    )
    settled = ok(admin.get(path))
    assert (settled["disputed"], settled["verdicts"]["yes"]) == ([], 1)

    assert admin.delete(f"/datasets/{round_['dataset_id']}").status_code == 204
    with deployment.database.read() as connection:
        for each in (tables.review_rounds, tables.review_charts, tables.review_answers):
            assert not connection.execute(each.select()).all()


def test_a_worksheet_is_imported_completely_or_not_at_all(service, table):
    renamed = table.with_columns(patient_id=FORMULA + pl.col("patient_id"))
    path = f"/rounds/{start(service.admin, renamed, reviewers=['@ana'])['id']}/worksheet"
    book = fastexcel.read_excel(service.admin.get(path, params={"format": "xlsx"}).content)
    assert book.load_sheet(0).to_polars()["patient_id"].str.starts_with(FORMULA).all()
    header, *rows = csv.reader(io.StringIO(service.admin.get(path).content.decode("utf-8-sig")))
    assert header == ["chart", "patient_id", "reviewer", "answer", "note"]
    assert all(row[1].startswith(f"'{FORMULA}") for row in rows)

    def send(filled):
        return service.admin.post(
            path, files={"worksheet": as_csv([header, *filled], delimiter=";").encode()}
        )

    filled = [[*row[:3], "Case", "seen"] for row in rows[:3]]
    assert problem(send([*filled, [rows[3][0], *filled[0][1:]]]), 422)["row"] == 5
    assert [ok(send([*filled, *rows[3:]]))["answers"] for _ in range(2)] == [3, 0]
    assert len(service.admin.get(path).text.splitlines()) == 1 + 37


def test_a_worksheet_that_is_sent_again_keeps_later_corrections(fresh, table):
    round_ = start(fresh.admin, table, reviewers=["ana"], count=3)
    (ana,), path = reviewers(fresh.deployment, fresh.admin, round_), f"/rounds/{round_['id']}"
    header, *rows = csv.reader(
        io.StringIO(fresh.admin.get(f"{path}/worksheet").text.strip("\ufeff"))
    )

    def send(note=""):
        sheet = as_csv([header, *([*row[:3], "yes", note] for row in rows)]).encode()
        return ok(fresh.admin.post(f"{path}/worksheet", files={"worksheet": sheet}))

    def current():
        return [(chart["answer"], chart["note"]) for chart in ana.charts().values()]

    assert send() == {"answers": 3, "outdated": 0}
    ok(ana.answer(1, "no"))
    ok(ana.answer(2, "yes", "echo in May"))
    assert send() == {"answers": 0, "outdated": 1}
    assert current() == [("no", ""), ("yes", "echo in May"), ("yes", "")]
    assert send("checked again") == {"answers": 3, "outdated": 0}


@pytest.mark.parametrize("stored_as", [None, "11"], ids=["now", "release 0.2.0"])
def test_a_second_round_keeps_a_settlement_after_a_change_of_threshold(
    sqlite_deployment, table, stored_as
):
    server = sqlite_deployment.serve()
    admin, first = server.admin, start(server.admin, table, reviewers=["ana"])
    key = sqlite_deployment.create_key("ana", "reviewer")

    def review_and_train(round_):
        ana = Reviewer(admin, key, round_["id"])
        for number, chart in ana.charts().items():
            ok(ana.answer(number, TRUTH[chart["patient_id"]]))
        accepted = ok(admin.post("/train", **form({"round_id": round_["id"]})), 202)
        job = server.wait_for_job(accepted["job_id"])
        return ok(admin.get(f"/models/{MODEL}/versions/{job['version']}"))["report"]["data"]

    charts = ok(admin.get(f"/rounds/{first['id']}/charts"))["charts"]
    control = next(chart for chart in charts if TRUTH[chart["patient_id"]] == "no")
    settlement = f"/rounds/{first['id']}/charts/{control['number']}/settlement"
    assert admin.put(settlement, json={"answer": "yes"}).is_success
    review_and_train(first)
    ok(admin.post(f"/models/{MODEL}/versions/1/recalibrate", **form({"threshold": 0.4})), 201)

    options = {"model": MODEL, "version": 2, "definition": "Any", "reviewers": ["ana"], "count": 10}
    second = ok(admin.post("/rounds", json=options), 201)
    if stored_as:
        change = tables.review_charts.update().values(earlier_labels=["0", stored_as])
        with sqlite_deployment.database.write() as connection:
            chosen = change.filter_by(round_id=second["id"], patient_id=control["patient_id"])
            assert connection.execute(chosen).rowcount
    data = review_and_train(second)

    cases = sum(TRUTH[patient] == "yes" for patient in drawn_charts(admin, second))
    assert (data["labelled"], data["positives"]) == (50, cases + 1)


def test_a_round_grows_and_trains_with_its_weights(sqlite_deployment, table):
    server = sqlite_deployment.serve()
    admin, round_ = server.admin, start(server.admin, table)
    path, config = f"/rounds/{round_['id']}", {"round_id": round_["id"]}
    assert "answer yet" in problem(admin.post("/train", **form(config)), 422)["detail"]
    assert ok(admin.post(f"{path}/charts", json={"count": 30}))["charts"] == 70
    charts = ok(admin.get(f"{path}/charts"))["charts"]
    assert len({chart["patient_id"] for chart in charts}) == 70
    assert sum(chart["weight"] for chart in charts) == pytest.approx(300, rel=0.15)
    for reviewer in reviewers(sqlite_deployment, admin, round_):
        for number, chart in reviewer.charts().items():
            ok(reviewer.answer(number, TRUTH[chart["patient_id"]]))

    job = server.wait_for_job(ok(admin.post("/train", **form(config)), 202)["job_id"])

    version = ok(admin.get(f"/models/{MODEL}/versions/{job['version']}"))
    report, prevalence = version["report"], list(TRUTH.values()).count("yes") / 300
    assert (version["lineage"]["config"]["round_id"], report["design"]["kind"]) == (
        round_["id"],
        "drawn",
    )
    assert (report["data"]["labelled"], report["data"]["agreement"]["kappa"]) == (70, 1)
    assert (
        report["estimates"]["prevalence"]["low"]
        < prevalence
        < report["estimates"]["prevalence"]["high"]
    )


def drawn_charts(admin, round_):
    charts = ok(admin.get(f"/rounds/{round_['id']}/charts"))["charts"]
    return {chart["patient_id"]: (chart["stratum"], chart["weight"]) for chart in charts}


def draw_more(admin, round_):
    ok(admin.post(f"/rounds/{round_['id']}/charts", json={"count": 10}))
    return drawn_charts(admin, round_)


def overwrite_files(deployment, references):
    """Replace the content of the stored files that a table refers to."""
    chunks = tables.file_chunks
    damage = chunks.update().where(chunks.c.file_id.in_(sa.select(references.c.file_id)))
    with deployment.database.write() as connection:
        assert connection.execute(damage.values(content=b"\0" * 2**20)).rowcount


@pytest.mark.filterwarnings("ignore:Of .* charts")
def test_more_charts_come_from_the_cache_and_match_the_library(deployment, table):
    first, second = (deployment.serve("--no-jobs").admin for _ in range(2))
    round_, cohort = start(first, table), table.drop("label")
    options = CONFIG | {"model": None}
    earlier = score_ehr.sample(cohort, count=40, **options)

    def expected(earlier):
        charts = score_ehr.sample(cohort, count=10, charts=earlier, **options)
        return charts, {id_: (stratum, weight) for id_, stratum, weight, _ in charts.rows()}

    overwrite_files(deployment, tables.cache_entries)
    earlier, after_damage = expected(earlier)
    assert draw_more(first, round_) == after_damage

    # The damaged entry was replaced, so another replica has no need of the upload.
    overwrite_files(deployment, tables.dataset_files)
    assert draw_more(second, round_) == expected(earlier)[1]
    chart = ok(second.get(f"/rounds/{round_['id']}/charts/60"))
    row = cohort.filter(patient_id=chart["patient_id"]).row(0, named=True)
    counts = {each["code"]: each["count"] for each in chart["record"]["codes"]}
    assert counts == {code: count for code, count in row.items() if ":" in code and count}
    assert ok(first.get(f"/datasets/{round_['dataset_id']}"))["files"].keys() == {"cohort"}


def test_a_round_of_listed_patients_grows_within_the_list(service, table):
    listed = table.select("patient_id").head(100)
    files = form(cohort=table.drop("label"), charts=listed)
    stored = ok(service.admin.post("/datasets", **files), 201)
    config = CONFIG | {"listed_only": True}
    round_ = start(service.admin, table, dataset_id=stored["id"], config=config)

    charts = draw_more(service.admin, round_)

    assert len(charts) == 50
    assert charts.keys() <= set(listed["patient_id"])


@pytest.mark.parametrize(
    "changes",
    [
        {"link": "javascript:alert({patient_id})"},
        {"link": "https://{patient_id}/"},
        {"reviewers": []},
    ],
)
def test_a_bad_round_is_refused_by_name(service, changes):
    options = {"model": MODEL, "version": 1, "definition": "Any", "reviewers": ["ana"]}
    assert problem(service.admin.post("/rounds", json=options | changes), 422)["field"] == next(
        iter(changes)
    )
