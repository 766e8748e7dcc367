import re

from tests.shared_data import ROOT


def test_the_examples_on_the_formats_page_are_read_as_it_says(files):
    page = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")
    wide, charts, events, patients, code_map, embeddings = re.findall(
        r"```csv\n(.*?)```", page, re.DOTALL
    )
    assert files.read(wide, covariates=["age", "sex"]).labels == [1, 0, -1]
    assert files.read(wide, charts, covariates=["age", "sex"]).summary["unsure"] == 1
    window = {"window_days_before": 183, "window_days_after": 183}
    result = files.read(events, patients, embeddings, code_map, covariates=["age"], **window)
    assert result.counts == [{"PheCode:428.2": 2}, {"PheCode:250.2": 1}]
    assert len(result.embeddings) == 2
