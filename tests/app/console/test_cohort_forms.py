"""The console's forms that take a cohort: scoring, evaluating, uploading and drawing charts."""

import io
import re

import polars as pl
import pytest

import score_ehr
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.app.api.support import install, ok
from tests.app.console.support import CARD, text_of, visit
from tests.raw_export import ANCHORS, ANSWER, FAST_FIT, raw_tables, write_folder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_several_files_get_the_scores_of_their_folder(sqlite_deployment, tmp_path):
    training = write_folder(tmp_path / "may", raw_tables())
    model = score_ehr.train(training, anchors=ANCHORS, sources=ANSWER, **FAST_FIT)
    june = write_folder(tmp_path / "june", raw_tables(60, seed=1))
    model.save(tmp_path / "model")
    stored = PhenotypeModel.from_bytes((tmp_path / "model").read_bytes())
    server = install(sqlite_deployment, stored).serve()

    with visit(server) as visitor:
        visitor.sign_in(sqlite_deployment.admin_key)
        files = [("cohort", (path.name, path.read_bytes())) for path in june.iterdir()]
        job_page = visitor.submit(f"{CARD}/score", files=files, dataset_id="").headers["location"]
        job = server.wait_for_job(job_page.rpartition("/")[2])
        assert job["status"] == "succeeded", job["error"]
        scores = pl.read_csv(io.BytesIO(visitor.submit(f"{job_page}/result").content))
        listed = text_of(visitor.get(f"{job_page}/patients"))

    expected = model.predict(june)
    assert scores["patient_id"].to_list() == expected["patient_id"].to_list()
    assert scores["gamma"].to_list() == pytest.approx(expected["gamma"].to_list(), abs=1e-6)
    flagged = expected.filter(predicted_label=1)["patient_id"].to_list()
    assert flagged
    assert all(patient in listed for patient in flagged)


@pytest.mark.parametrize("action", ["score", "evaluate"])
def test_the_form_asks_for_exactly_one_cohort(site, action):
    path, files = f"{CARD}/{action}", {"cohort": ("a.csv", "x")}
    assert "Choose a stored cohort, or upload one." in text_of(site.visitor.submit(path), 422)
    assert "but not both" in text_of(site.visitor.submit(path, files, dataset_id="other"), 422)


def test_a_hidden_file_is_not_counted_in_the_cohorts_name(site):
    files = [("cohort", (name, "x")) for name in ("a.csv", ".DS_Store")]
    page = site.visitor.submit("/console/train", files).headers["location"]
    assert ok(site.admin.get("/datasets/" + page.rpartition("/")[2]))["name"] == "a.csv"


def test_a_text_area_has_the_attributes_that_its_page_gives(site):
    html = site.visitor.get(f"{CARD}/round").text
    assert re.search(r'<textarea[^>]* name="definition"[^>]* required', html)
