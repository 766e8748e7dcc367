import re

import polars as pl
import pytest

import score_ehr
from tests.app.cli.test_offline import run
from tests.raw_export import ANCHORS, raw_tables, write_folder


@pytest.fixture
def export(tmp_path):
    return write_folder(tmp_path / "export", raw_tables())


@pytest.mark.slow
def test_inspect_correct_fit_and_predict(export, tmp_path):
    sources, codes, model = (tmp_path / name for name in ("s.toml", "codes.txt", "model"))
    codes.write_text("\n".join(ANCHORS))
    asked = run("inspect", export, "--write-sources", sources)
    assert asked.exit_code == 1
    assert re.search(r"diagnoses +events +from the visit +icd10_code", asked.stdout)
    assert re.search(r"orders +code +'drug_code', 'med_code'", asked.stdout)

    sources.write_text(sources.read_text().replace('code = "?"', 'code = "drug_code"'))
    refused = run("inspect", export, "--write-sources", sources)
    assert "--write-sources: " in refused.stderr
    flags = ["--sources", sources, "--anchors-file", codes]
    assert run("inspect", export, *flags).exit_code == 0
    assert run("sample", export, *flags, "--out", tmp_path / "charts.csv").exit_code == 0
    assert run("fit", export, *flags, "--rank", 2, "--out", model).exit_code == 0
    assert score_ehr.load(model).anchors == ANCHORS

    next_month = write_folder(tmp_path / "next", raw_tables(30, seed=1))
    for name, given in (("remembered.csv", []), ("stated.csv", flags[:2])):
        assert run("predict", model, next_month, *given, "--out", tmp_path / name).exit_code == 0
    scores = pl.read_csv(tmp_path / "remembered.csv")
    assert len(scores) == 30
    assert scores.equals(pl.read_csv(tmp_path / "stated.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[orders]\ncodes = 'x'", "--sources: table 'orders', field 'codes': there is no such"),
        ("[orders]\ncode = x", "--sources: not valid TOML: .*line 2"),
        ("[orders]\ncode = 'x'", "table 'orders.csv'.*'x'.*`code`"),
    ],
)
def test_an_error_in_the_sources_file_is_located(export, tmp_path, text, message):
    (path := tmp_path / "s.toml").write_text(text)
    result = run("fit", export, "--sources", path, "--out", tmp_path / "model")
    assert result.exit_code == 1
    assert re.search(message, result.stderr)
