"""What `inspect` offers for raw tables, and the `sources` file that it writes."""

import sqlite3
import tomllib
from contextlib import closing

import polars as pl
import pytest

import score_ehr
from score_ehr import CohortError
from score_ehr.io.read_context import TableDescription
from score_ehr.table_mapping import TableMapping
from score_ehr.workflows.sources_file import format_sources
from tests.raw_export import ANCHORS, ANSWER, raw_tables, write_folder

COVARIATES = ["age", "female", "utilization"]


@pytest.fixture
def export(tmp_path):
    return write_folder(tmp_path / "export", raw_tables())


def test_a_rejected_cohort_gets_a_file_in_which_its_question_can_be_answered(export):
    path = export / "sources.toml"
    assert not score_ehr.inspect(export, anchors=ANCHORS, write_sources=path)["ok"]
    text = path.read_text()
    assert 'code = "?"  # choose from drug_code, med_code\n' in text
    assert "# possible labels and covariates: site\n" in text
    assert not score_ehr.inspect(export, anchors=ANCHORS, sources=path)["ok"]

    path.write_text(text.replace('code = "?"', 'code = "med_code"'))
    inspection = score_ehr.inspect(export, anchors=ANCHORS, sources=str(path))
    assert (inspection["problem"], inspection["warnings"]) == (None, [])
    assert {code["code"] for code in inspection["codes"]} >= {"M000", "M100", "M200"}


@pytest.mark.parametrize("layout", ["tables", "long"])
def test_the_unchanged_file_gives_the_same_cohort(export, tmp_path, layout):
    options = {"anchors": ANCHORS, "covariates": COVARIATES}
    cohort, corrections = export, {"sources": ANSWER}
    if layout == "long":
        cohort, corrections = export / "orders.csv", {"code_column": "med_code"}
        options = {"anchors": ["M200"], "covariates": ["utilization"]}
    path = tmp_path / "sources.toml"
    first = score_ehr.inspect(cohort, write_sources=path, **options, **corrections)
    second = score_ehr.inspect(cohort, sources=path, **options)
    assert (first["problem"], first["layout"]) == (None, layout)
    for key in ("layout", "tables", "summary", "codes", "covariates", "warnings"):
        assert second[key] == first[key]


@pytest.mark.parametrize("names", [["orders"], ["orders", "patients", "visits"]])
def test_the_queries_of_a_database_are_kept(tmp_path, monkeypatch, names):
    with closing(sqlite3.connect(tmp_path / "ehr.db")) as database, database:
        for name, table in raw_tables(30).items():
            database.execute(f"CREATE TABLE {name} ({', '.join(table.columns)})")
            marks = ", ".join("?" * table.width)
            database.executemany(f"INSERT INTO {name} VALUES ({marks})", table.rows())
    monkeypatch.setenv("EHR", f"sqlite:///{tmp_path / 'ehr.db'}")
    queries = {name: f"SELECT *\nFROM {name} WHERE patient_id <> 'P00001'" for name in names}
    sources = {name: {"query": queries[name], **ANSWER.get(name, {})} for name in names}
    path, codes = tmp_path / "sources.toml", pl.DataFrame({"code": ["D400"]})
    first = score_ehr.inspect("env:EHR", sources=sources, anchors_file=codes, write_sources=path)
    assert (first["problem"], first["summary"]["patients"]) == (None, 29)
    assert {name: t["query"] for name, t in tomllib.loads(path.read_text()).items()} == queries
    assert score_ehr.inspect("env:EHR", sources=path, anchors="D400")["codes"] == first["codes"]


@pytest.mark.slow
def test_an_existing_file_is_replaced_only_if_its_corrections_are_kept(export, tmp_path):
    path, own = (
        tmp_path / "sources.toml",
        '["Orders.csv"]\ncode = "med_code"\n[old]\nrole = "ignore"',
    )
    for text in ("not TOML", own):
        path.write_text(text)
        with pytest.raises(CohortError, match="already exists"):
            score_ehr.inspect(export, sources=ANSWER, write_sources=path)
        assert path.read_text() == text

    score_ehr.inspect(export, sources=path, write_sources=path)
    written = tomllib.loads(path.read_text())
    assert set(written) == {"patients", "visits", "diagnoses", "orders", "old"}
    assert written["orders"]["code"] == "med_code"

    path.write_text(commented := path.read_text() + "# checked\n")
    score_ehr.inspect(export, sources=path, write_sources=path)
    assert path.read_text() == commented


@pytest.mark.parametrize("name", ['a"]\n[b', "x\\y # z", "\x7f\x1b\u2028", "größe 😀", "a.b", "1"])
def test_any_name_stays_text(name):
    mapping = {"role": "events", "id": "?", "code": [name, "c"], "exclude": {name: [name]}}
    table = TableDescription(
        name=name, columns=[name, f"{name}2"], mapping=mapping, questions={"id": [name]}
    )
    text = format_sources([table], {"absent" + name: TableMapping(role="ignore")})
    assert tomllib.loads(text) == {name: mapping, "absent" + name: {"role": "ignore"}}
    assert text.replace("\n", "").isprintable()


def test_a_wide_table_has_no_sources_to_write(tmp_path):
    wide = pl.DataFrame({"patient_id": range(40), "a": [0, 1] * 20, "b": [2, 0, 1, 0] * 10})
    with pytest.raises(CohortError, match="nothing to write"):
        score_ehr.inspect(wide, anchors="a", write_sources=tmp_path / "sources.toml")


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"orders": {"cod": "x"}}, "table 'orders', field 'cod': there is no such field"),
        ({"orders": {"role": "drugs"}}, "table 'orders', field 'role': Input should be 'events'"),
        ({"orders": {"code": 3}}, "table 'orders', field 'code': "),
        ({"code": "x"}, "table 'code': a table needs a section"),
        ("absent.toml", "'absent.toml' cannot be read"),
    ],
)
def test_an_error_in_sources_names_the_table_and_the_field(export, sources, message):
    with pytest.raises(CohortError, match=f"^sources: {message}"):
        score_ehr.inspect(export, sources=sources)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dropped", "offered", "suggested"),
    [
        ([], ["sex", "site", *COVARIATES], ["sex", "age", "utilization"]),
        (["birth_date", "sex"], ["site", "utilization"], ["utilization"]),
        (["date", "start_date"], ["sex", "site", "female"], ["sex"]),
    ],
)
def test_only_covariates_that_can_be_read_are_offered(tmp_path, dropped, offered, suggested):
    tables = {name: table.drop(dropped, strict=False) for name, table in raw_tables().items()}
    export = write_folder(tmp_path / "export", tables)
    inspection = score_ehr.inspect(export)
    assert [column["name"] for column in inspection["columns"]] == ["patient_id", *offered]
    config = inspection["suggested_config"]
    assert config["covariates"] == suggested
    assert score_ehr.inspect(export, anchors=ANCHORS, sources=ANSWER, **config)["problem"] is None


def test_the_patients_table_offers_its_label_but_does_not_impose_its_id(tmp_path):
    tables = raw_tables()
    tables["patients"] = tables["patients"].rename({"patient_id": "Id"})
    tables["patients"] = tables["patients"].with_columns(outcome=pl.Series([1, 0, 0] * 40))
    tables["orders"] = tables["orders"].with_row_index("Id")
    export = write_folder(tmp_path / "export", tables)
    config = score_ehr.inspect(export, sources=ANSWER)["suggested_config"]
    summary = score_ehr.inspect(export, sources=ANSWER, **config)["summary"]
    assert (summary["patients"], summary["labelled"], summary["positives"]) == (120, 120, 40)


def test_a_code_list_adds_to_the_anchors(export, tmp_path):
    (path := tmp_path / "codes.csv").write_text("code,name\nI11.0,Heart disease\nI50.9,Failure\n")
    options = {"sources": ANSWER, "anchors": "D400"}
    listed = score_ehr.inspect(export, sources=ANSWER, anchors=["D400", "I11.0", "I50.9"])
    assert len(listed["anchors"]) == 3
    for code_list in (path, pl.read_csv(path)):
        assert score_ehr.inspect(export, anchors_file=code_list, **options) == listed
    with pytest.raises(CohortError, match=r"Anchors file.*cannot be added to `anchors`"):
        score_ehr.sample(export, anchors=map(str, range(5000)), anchors_file=path)
