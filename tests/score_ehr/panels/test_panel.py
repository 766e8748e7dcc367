"""Training, storing and scoring a panel."""

import io
import zipfile

import numpy as np
import polars as pl
import pyreadstat
import pytest
from typer.testing import CliRunner

import score_ehr
from app.cli import cli
from score_ehr.features.patient import Patient
from tests.score_ehr.exports import clinic
from tests.score_ehr.labs.support import with_warnings
from tests.score_ehr.panels.support import DEFINITIONS, OPTIONS, cohort, gammas, train_panel

QUICK = {"cross_validate": False, "ignore": ["hf", "bc"]}


@pytest.mark.parametrize("name", ["Heart failure", "diabetes"])
def test_a_member_is_the_model_that_a_separate_fit_gives(panel, name):
    definition = DEFINITIONS[name]
    ignore = [label for label in ("hf", "bc") if label != definition.get("label")]
    alone, _ = with_warnings(score_ehr.train, cohort(), **definition, **OPTIONS, ignore=ignore)
    assert panel[name].codes == alone.codes
    assert gammas(panel[name], cohort(1)) == pytest.approx(gammas(alone, cohort(1)), abs=0.01)
    assert panel[name].report["data"] == alone.report["data"]


def test_a_patient_has_one_gamma_however_it_is_asked(panel):
    scores, warned = with_warnings(panel.predict, cohort(1), details=True)
    assert warned.keys() <= {"unusual_patients", "unknown_codes"}
    assert with_warnings(panel.predict, cohort(1))[0].columns == ["patient_id", *DEFINITIONS]
    row = cohort(1).row(0, named=True)
    counts = {code: n for code, n in row.items() if code[0].isupper() and code != "LAB:hba1c"}
    values = {"LAB:hba1c": row["LAB:hba1c"]}
    patient = Patient(counts, {"age": row["age"], "sex": row["sex"]}, measurements=values)
    for name, model in panel.items():
        alone, _ = with_warnings(model.predict, cohort(1))
        assert scores[name].equals(alone["gamma"])
        assert scores[f"{name}_predicted_label"].equals(alone["predicted_label"])
        assert model._trained.score_patients([patient])[0].gamma == pytest.approx(scores[name][0])


def test_the_members_share_an_embedding_space(panel):
    first, second = (
        with_warnings(panel[name].predict, cohort())[0].select(r"^e\d+$").to_numpy()
        for name in ("Heart failure", "breast_cancer")
    )
    assert np.corrcoef(first[:, 0], second[:, 0])[0, 1] > 0.95


def test_a_restricted_phenotype_is_trained_and_judged_on_eligible_patients(panel):
    model, table = panel["breast_cancer"], cohort(1)
    is_male = (table["sex"] == "M").to_numpy()
    assert model.report["data"]["rows"] == (cohort()["sex"] == "F").sum()
    assert model.threshold == pytest.approx(0.4)
    assert ((gammas(model, table) == 0) == is_male).all()
    man, unknown = model._trained.score_patients(
        [Patient({"C50.9": 3}, {"age": 60, "sex": sex}) for sex in ("male", None)], explain=True
    )
    assert (man.gamma, man.predicted_label, man.explanation["codes"]) == (0, 0, [])
    assert any("restricted to sex=female" in warning for warning in man.warnings)
    assert unknown.predicted_label
    evaluation, _ = with_warnings(model.evaluate, table)
    assert evaluation["rows"] == (~is_male[:80]).sum()
    charts, _ = with_warnings(score_ehr.sample, table.drop("bc"), model=model, count=30)
    assert set(charts.join(table, "patient_id")["sex"]) == {"F"}


@pytest.mark.parametrize(
    ("restrict", "eligible"),
    [(["male"], pl.col("sex") == "M"), (["age >= 40", "age<65"], pl.col("age").is_between(40, 64))],
)
def test_a_single_model_can_be_restricted(restrict, eligible):
    options = OPTIONS | QUICK | {"log_covariates": ["age"]}
    model, _ = with_warnings(
        score_ehr.train, cohort(), anchors="I50*", restrict=restrict, **options
    )
    assert (gammas(model, cohort()) > 0).tolist() == cohort().select(eligible).to_series().to_list()


def test_one_bad_definition_fails_alone():
    bad = {
        "absent": ({"anchors": ["Z99"]}, "'Z99' is not one of"),
        "no column": ({"label": "copd"}, "label column 'copd'"),
        "bad labels": ({"label": "note"}, "is not a label"),
        "misspelt": ({"anchor": ["I50*"]}, "may have only"),
        "empty": ({}, "no `anchors` and no `label`"),
        "percent": ({"anchors": "I50*", "prevalence": 12}, "prevalence: "),
        "no covariate": ({"anchors": "I50*", "restrict": "site=1"}, "one of the `covariates`"),
        "no level": ({"anchors": "I50*", "restrict": "sex=x"}, "one of: "),
        "nobody": ({"anchors": "I50*", "restrict": "age>110"}, "No patient meets"),
        "patient_id": ({"anchors": "I50*"}, "must differ from the id"),
        "Good!": ({"anchors": "I50*"}, "also named 'Good'"),
    }
    definitions = {"good": {"anchors": "I50*"}} | {name: pair[0] for name, pair in bad.items()}
    trained, warned = train_panel(definitions, cohort().with_columns(note=pl.lit("see")), **QUICK)
    assert (list(trained), "phenotype_failed" in warned) == (["good"], True)
    assert {name: bad[name][1] in why for name, why in trained.failures.items()} == dict.fromkeys(
        bad, True
    )
    with pytest.raises(KeyError, match="has no model"):
        trained["absent"]
    with pytest.raises(score_ehr.CohortError, match=r"No phenotype could be trained\. 'absent'"):
        train_panel({"absent": bad["absent"][0]}, **QUICK)
    with pytest.raises(score_ehr.CohortError, match="`anchors` belongs in the definition"):
        train_panel(definitions, anchors=["I50*"])


def test_the_file_holds_the_shared_part_once(panel, tmp_path):
    panel.save(tmp_path / "panel.model")
    loaded = score_ehr.load(tmp_path / "panel.model")
    assert with_warnings(loaded.predict, cohort(1))[0].equals(
        with_warnings(panel.predict, cohort(1))[0]
    )
    assert [model.report for model in loaded.values()] == [model.report for model in panel.values()]
    rows = [model._trained.fitted.loadings.own_rows for model in loaded.values()]
    assert rows[0] is rows[1] is rows[2] is not None
    with zipfile.ZipFile(tmp_path / "panel.model") as archive:
        member = zipfile.ZipFile(io.BytesIO(archive.read("members/1")))
    assert "arrays/own_rows.npy" not in member.namelist()
    assert b"RX:279" not in member.read("model.json")

    loaded["diabetes"].save(tmp_path / "one.model")
    alone = score_ehr.load(tmp_path / "one.model")
    assert (gammas(alone, cohort(1)) == gammas(panel["diabetes"], cohort(1))).all()
    with pytest.raises(score_ehr.CohortError, match="a panel is needed"):
        score_ehr.Panel.load(tmp_path / "one.model")
    with pytest.raises(score_ehr.CohortError, match="not made from this panel"):
        loaded["diabetes"] = alone


def test_a_saved_panel_can_be_recalibrated_extended_and_saved_again(panel, tmp_path):
    panel.save(tmp_path / "a.model")
    loaded = score_ehr.Panel.load(tmp_path / "a.model")
    loaded["diabetes"], _ = with_warnings(loaded["diabetes"].recalibrate, threshold=0.9)
    more = {"again": DEFINITIONS["Heart failure"], "drug": {"anchors": ["RX:3"]}}
    extended, _ = with_warnings(loaded.add, cohort(), more)
    extended.save(tmp_path / "b.model")
    final = score_ehr.load(tmp_path / "b.model")
    assert (list(loaded), list(final)) == ([*DEFINITIONS], [*DEFINITIONS, *more])
    assert final["diabetes"].threshold == pytest.approx(0.9)
    assert final["drug"]._trained.shared.sha256 == panel._trained.shared.sha256
    scores, _ = with_warnings(final.predict, cohort(1))
    assert scores["again"].to_numpy() == pytest.approx(scores["Heart failure"].to_numpy())
    with pytest.raises(score_ehr.CohortError, match="has only 3 of the panel's"):
        final.add(cohort().select(cohort().columns[:10]).drop("C50.9"), more)


def test_labels_may_come_from_a_file_that_lists_only_the_reviewed_patients():
    events = (
        cohort().select("patient_id", r"^[A-Z].*$").drop("LAB:hba1c").unpivot(index="patient_id")
    )
    events = events.filter(pl.col("value") > 0).rename({"variable": "code", "value": "count"})
    labels = cohort().select("patient_id", "hf", "bc").head(80)
    twice = pl.concat([labels, labels.head(10)])
    definitions = {name: {"anchors": "I50*", "label": name} for name in ("hf", "bc")}
    options = {"covariates": [], "measurements": [], "cross_validate": False}
    for role in ("patients", "charts"):
        trained, _ = train_panel(definitions, events, **{role: twice}, **options)
        assert trained.summary().select("labelled", "cases").rows() == [
            (80, labels[c].sum()) for c in definitions
        ]
        assert trained["hf"].report["data"]["rows"] == len(cohort())
        assert trained["hf"].report["data"]["agreement"]["charts"] == 10


@pytest.mark.slow
def test_members_that_name_omop_source_concepts_score_alike_alone_and_together(tmp_path):
    files = clinic.WRITERS["omop"](clinic.people(80, seed=1), tmp_path)
    definitions = {
        "source": {"anchors": ["ICD10CM:J45*"]},
        "other": {"anchors": [clinic.DRUG]},
    }
    options = {"patients": files.patients, "rank": 2, **clinic.WINDOW}
    trained, _ = with_warnings(score_ehr.train_panel, files.cohort, definitions, **options)
    together, _ = with_warnings(trained.predict, files.cohort, patients=files.patients)
    assert list(trained) == list(definitions)
    for name, model in trained.items():
        alone, _ = with_warnings(model.predict, files.cohort, patients=files.patients)
        assert together[name].equals(alone["gamma"])


def test_the_commands_train_extend_list_extract_and_score(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort().write_csv("cohort.csv")
    (tmp_path / "first.csv").write_text(
        "Name,Anchors,Label,Sex,Threshold\n"
        "Heart failure,I50*,hf,Both,\nbreast_cancer,C50*,bc,Female,0.4\ntypo,I5O*,,,\n"
    )
    (tmp_path / "more.csv").write_text("name;code\ndiabetes;E11.9\ndiabetes;LAB:hba1c>=6,5\n")

    def run(command, status=0):
        result = CliRunner().invoke(cli, command.split())
        assert result.exit_code == status, result.output
        return result.output

    options = "--covariates age,sex --measurements LAB:* --rank 4 --max-em-steps 0"
    assert "'typo' has no model" in run(
        f"fit cohort.csv --phenotypes first.csv --out a.model {options}"
    )
    run("fit cohort.csv --phenotypes more.csv --add-to a.model --out a.model")
    assert "3 phenotypes" in run("panel a.model")
    run("predict a.model cohort.csv --out scores.csv")
    expected, _ = with_warnings(panel.predict, cohort())
    for name in DEFINITIONS:
        assert pl.read_csv("scores.csv")[name].to_numpy() == pytest.approx(
            expected[name].to_numpy()
        )
    assert "--extract" in run("evaluate a.model cohort.csv", 1)
    run("panel a.model --extract breast_cancer --out one.model")
    assert "AUC" in run("evaluate one.model cohort.csv")
    assert "cannot differ" in run(
        "fit cohort.csv --phenotypes more.csv --add-to a.model --out b --rank 5", 1
    )
    (tmp_path / "bad.csv").write_text("name,anchors,restirct\na,I50*,sex=F\n")
    assert "'restirct' is unknown" in run("fit cohort.csv --phenotypes bad.csv --out b.model", 1)


def test_each_members_label_column_is_read_by_its_value_labels(tmp_path):
    charts = cohort().select("patient_id", "hf").drop_nulls().to_pandas()
    inverted = charts.assign(hf=1.0 - charts["hf"], doubtful=1.0 - charts["hf"])
    meanings = {0: "Heart failure", 1: "No heart failure"}
    path = tmp_path / "charts.sav"
    pyreadstat.write_sav(
        inverted, path, variable_value_labels=dict.fromkeys(["hf", "doubtful"], meanings)
    )
    declared = {"label": "hf", "case_values": ["0"], "control_values": ["1"]}
    anchors = {"anchors": DEFINITIONS["Heart failure"]["anchors"]}
    definitions = {"declared": anchors | declared, "doubtful": anchors | {"label": "doubtful"}}

    panel, warned = with_warnings(
        score_ehr.train_panel,
        cohort().drop("hf", "bc"),
        definitions,
        charts=path,
        cross_validate=False,
        **OPTIONS,
    )

    assert list(panel) == ["declared"]
    assert panel["declared"].report["data"]["positives"] == charts["hf"].sum()
    assert "`case_values`" in warned["phenotype_failed"]
