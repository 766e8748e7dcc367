"""Correcting, remembering and checking how raw tables are read."""

import shutil
import warnings

import numpy as np
import polars as pl
import pytest

import score_ehr
from score_ehr import CohortError
from tests.score_ehr.sources.support import Files
from tests.score_ehr.tables.support import read_export, write_export
from tests.shared_data import shared_file

DIAGNOSES = "mrn,date,icd10\np1,2020-01-01,I50.9\np2,2020-01-02,I10\n"
ORDERS = """
    mrn,ordered_on,drug_code,description,status,cancelled
    p1,2020-01-01,4603,Furosemide,done,No
    p1,2020-01-02,4603,Furosemide,Cancelled by ward,No
    p2,2020-01-03,4603,Furosemide,done,Yes
    p2,2020-01-04,,Herbal tea,done,
    p3,2020-01-05,1191,Aspirin,entered-in-error,No
    """
TWO_CODES = "mrn,date,snomed,icd10\np1,2020-01-01,84114007,I50.9\np2,2020-01-02,38341003,I10\n"


def test_cancelled_orders_are_left_out_and_a_description_replaces_a_blank_code(tmp_path):
    result = read_export(tmp_path, {"diagnoses": DIAGNOSES, "orders": ORDERS})
    assert result.by_id == {
        "p1": {"I50.9": 1, "4603": 1},
        "p2": {"I10": 1, "Herbal tea": 1},
        "p3": {},
    }
    inspection = score_ehr.inspect(tmp_path / "export")
    skipped = [entry for entry in inspection["account"] if "cancelled" in entry["fate"]]
    assert sum(entry["number"] for entry in skipped) == 3
    assert {code["code"]: code["name"] for code in inspection["codes"]}["4603"] == "Furosemide"


def test_an_ambiguous_table_is_a_question_that_one_line_answers(tmp_path):
    tables = {"problems": TWO_CODES, "orders": ORDERS}
    inspection = score_ehr.inspect(write_export(tmp_path / "export", **tables))
    assert "'problems'" in inspection["problem"]["message"]
    questions = {table["name"]: table["questions"] for table in inspection["tables"]}
    assert questions == {"problems": {"code": ["snomed", "icd10"]}, "orders": {}}

    result = read_export(tmp_path, tables, sources='[problems]\ncode = "icd10"')
    assert result.by_id["p1"] == {"I50.9": 1, "4603": 1}


def test_an_entry_with_a_role_replaces_what_was_detected(tmp_path):
    sources = {"orders.csv": {"role": "events", "id": "mrn", "code": "description"}}
    result = read_export(tmp_path, {"diagnoses": DIAGNOSES, "orders": ORDERS}, sources=sources)
    assert result.by_id["p1"] == {"I50.9": 1, "Furosemide": 2}


def test_a_separator_splits_cells_that_do_not_look_like_codes(tmp_path):
    tables = {"diagnoses": DIAGNOSES, "home": "mrn,takes\np1,aspirin / warfarin\np1,aspirin\n"}
    assert "'home'" in read_export(tmp_path, tables).warnings["files_not_read"]
    result = read_export(tmp_path, tables, sources={"home": {"code": "takes", "separator": "/"}})
    assert (result.by_id["p1"], result.warnings) == ({"I50.9": 1, "aspirin": 2, "warfarin": 1}, {})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sources": {"order": {"code": "x"}}}, "a table 'order', but"),
        ({"sources": {"orders": {"code": "drug"}}}, "no column 'drug'"),
        ({"sources": {"orders": {"role": "events", "code": "drug_code"}}}, "linked to patients"),
        (
            {
                "count_days": True,
                "sources": {"orders": {"role": "events", "id": "mrn", "code": "drug_code"}},
            },
            "'orders': it has no dates",
        ),
    ],
)
def test_a_wrong_correction_is_rejected_with_its_cause(tmp_path, options, cause):
    with pytest.raises(CohortError, match=cause):
        read_export(tmp_path, {"diagnoses": DIAGNOSES, "orders": ORDERS}, **options)


def test_ids_that_differ_between_tables_are_not_taken_for_other_patients(tmp_path):
    def table(column, code, ids):
        return f"mrn,{column}\n" + "".join(f"{patient},{code}\n" for patient in ids)

    diagnoses = table("icd10", "I10", (f"{n:05}" for n in range(1, 21)))
    with pytest.raises(CohortError, match="'00001' is spelled '1'"):
        read_export(tmp_path, {"dx": diagnoses, "rx": table("rxnorm", 4603, range(1, 21))})
    result = read_export(tmp_path, {"dx": diagnoses, "rx": table("rxnorm", 4603, range(901, 921))})
    assert "no patient id in common" in result.warnings["ids_not_shared"]


def test_a_description_about_one_patient_does_not_become_the_name_of_a_code(tmp_path):
    notes = "mrn,code,description\n" + "".join(f"p{n},I99.X9,seen by Dr {n}\n" for n in range(9))
    inspection = score_ehr.inspect(write_export(tmp_path, notes=notes, diagnoses=DIAGNOSES))
    assert "Dr" not in str(inspection["codes"])


def test_a_single_table_of_claims_counts_all_its_numbered_columns(tmp_path):
    claims = "member_id,paid,dx1,dx2,dx3\nm1,20.5,I50.9,I10,\nm2,0,I10,,\nm1,3,J18.9,E11.9,I50.9\n"
    expected = [{"I50.9": 2, "I10": 1, "J18.9": 1, "E11.9": 1}, {"I10": 1}]
    for code_column in (None, "dx1", "dx*", "dx1, dx2, dx3"):
        assert Files(tmp_path).read(claims, code_column=code_column).counts == expected
    assert Files(tmp_path).read(claims, code_column="dx2").counts == [{"I10": 1, "E11.9": 1}, {}]


def test_a_long_table_takes_dates_ages_and_sexes_from_its_patients_file(tmp_path):
    events = "mrn,visit_id,icd_code\np1,1,I50.9\np1,2,I10\np2,1,E11.9\n"
    visits = (
        "mrn,visit_id,admitted,dob,sex\n"
        "p1,1,2020-01-01,1950-06-01,F\np1,2,2022-07-01,1950-06-01,F\np2,1,2021-01-01,1980-01-01,M\n"
    )
    result = Files(tmp_path).read(
        events,
        visits,
        index_date="admitted",
        window_days_before=0,
        window_days_after=9,
        covariates=["age", "female"],
    )
    assert result.counts == [{"I50.9": 1}, {"I10": 1}, {"E11.9": 1}]
    assert result.covariates == [[69, 1], [72, 1], [41, 0]]


def test_rounded_codes_are_rejected(tmp_path):
    error = Files(tmp_path).refusal("mrn,code\np1,264681018\np2,1.74184E+15\n")
    assert (error.row, "rounded" in error.message) == (3, True)


def test_a_wide_table_with_a_column_of_text_is_not_read_as_events(tmp_path):
    wide = "mrn,principal_dx,I10,E11,N18\np1,I50.9,0,1,0\np2,J18.9,2,0,0\n"
    assert Files(tmp_path).refusal(wide).column == "principal_dx"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A saved and loaded model, whose export has a drug with the number of a diagnosis."""
    folder, rng = tmp_path_factory.mktemp("trained"), np.random.default_rng(0)
    patients = rng.integers(80, size=(2, 600)).astype(str)
    export = folder / "export"
    export.mkdir()
    diagnoses = {
        "mrn": patients[0],
        "snomed": "1000",
        "icd9": rng.choice(["428", "436", "401", "250"], 600),
    }
    pl.DataFrame(diagnoses).write_csv(export / "problems.csv")
    drugs = {"mrn": patients[1], "drug_code": rng.choice(["4603", "436", "1191"], 600)}
    pl.DataFrame(drugs).write_parquet(export / "drugs.parquet")
    with warnings.catch_warnings(action="ignore"):
        model = score_ehr.train(
            export, anchors=["428", "25*"], sources={"problems": {"code": "icd9"}}
        )
    model.save(folder / "model")
    return score_ehr.load(folder / "model"), export


def counted(model, export):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = model.counted(export).select("patient_id", "name", "value").rows()
    return sorted(rows), {each.message.code: str(each.message) for each in caught}


def test_the_model_remembers_its_tables_even_if_the_files_are_renamed(trained, tmp_path):
    model, export = trained
    shutil.copy(export / "problems.csv", tmp_path / "problem_list_2025.csv")
    shutil.copy(export / "drugs.parquet", tmp_path / "pharmacy.parquet")
    assert counted(model, tmp_path) == counted(model, export)
    assert counted(model, export)[1] == {}
    assert {"ICD9CM:436", "RX:436", "428"} <= set(model.codes)


def test_a_new_drug_with_the_number_of_a_diagnosis_is_not_counted_as_it(trained, tmp_path):
    write_export(
        tmp_path,
        problems="mrn,snomed,icd9\nx,1000,401\n",
        drugs="mrn,drug_code\nx,428\nx,436\nx,2551\n",
    )
    rows, caught = counted(trained[0], tmp_path)
    assert rows == [("x", "401", "1"), ("x", "RX:436", "1")]
    assert "'RX:428'" in caught["unknown_codes"]


def test_a_missing_table_and_a_new_one_are_both_named(trained, tmp_path):
    model, export = trained
    shutil.copy(export / "problems.csv", tmp_path)
    write_export(tmp_path, labs="mrn,loinc\n1,2160-0\n")
    caught = counted(model, tmp_path)[1]
    assert "'drugs'" in caught["missing_source"]
    assert "'labs'" in caught["files_not_read"]


@pytest.mark.slow
def test_the_eicu_export_is_understood_without_corrections():
    export = shared_file("formats/eicu_raw/export")
    inspection = score_ehr.inspect(
        export, anchors=["428.0"], covariates=["age", "female", "utilization"]
    )
    assert (inspection["problem"], inspection["summary"]["patients"]) == (None, 1841)
    orders = pl.read_csv(export / "medications.csv.gz", infer_schema=False)
    morphine = orders.filter(pl.col("code") == "1694", pl.col("cancelled").ne_missing("Yes"))
    assert {code["code"]: code["total"] for code in inspection["codes"]}["1694"] == len(morphine)


def test_a_column_that_is_named_after_a_vocabulary_has_its_codes(tmp_path):
    tables = {"diagnoses": DIAGNOSES, "labs": "mrn,LOINC\np1,2160-0\n"}
    aliases = read_export(tmp_path, tables).counting.aliases
    assert (aliases["LOINC:2160-0"], aliases["ICD10CM:I10"]) == (["2160-0"], ["I10"])


def test_files_that_are_named_after_icd_revisions_are_not_shards_of_one_table(tmp_path):
    tables = {
        "dx_icd9": "mrn,code\np1,V10.3\np1,428.0\np1,401.9\n",
        "dx_icd10": "mrn,code\np2,V10.3\n",
        "orders": ORDERS,
    }
    counts = read_export(tmp_path, tables).by_id
    assert ("ICD9CM:V10.3" in counts["p1"], "ICD10CM:V10.3" in counts["p2"]) == (True, True)


def test_trainings_sources_can_be_reused_when_one_of_its_tables_is_missing(trained, tmp_path):
    model, export = trained
    shutil.copy(export / "problems.csv", tmp_path)
    with pytest.warns(score_ehr.ScoreWarning) as caught:
        model.predict(tmp_path, sources={"drugs": {"code": "drug_code"}})
    assert "missing_source" in {each.message.code for each in caught}


def test_a_drug_code_that_looks_like_icd_10_does_not_get_the_name_of_a_diagnosis(tmp_path):
    write_export(tmp_path, diagnoses=DIAGNOSES, drugs="mrn,med_code\np1,M000\n")
    names = {code["code"]: code["name"] for code in score_ehr.inspect(tmp_path)["codes"]}
    assert (names["M000"], "hypertension" in names["I10"]) == (None, True)


def test_a_code_list_can_name_the_kind_of_table(tmp_path):
    export = write_export(
        tmp_path / "export", dx="mrn,dx\np1,428.0\n", drugs="mrn,drug_code\np2,4283\n"
    )
    (tmp_path / "list.csv").write_text("code,vocabulary\n428.x,DX\n")
    inspection = score_ehr.inspect(export, anchors_file=tmp_path / "list.csv")
    assert (inspection["anchors"][0]["codes"], inspection["warnings"]) == (["428.0"], [])
