"""Lab values in long and raw tables."""

import numpy as np
import pytest

from score_ehr.io.dates import UNDATED
from score_ehr.io.lab_values import QUALITATIVE
from score_ehr.io.read_context import ReadContext, TrainedInputs
from score_ehr.options import TrainingConfig
from score_ehr.workflows.read_cohort import read_cohort
from tests.score_ehr.sources.support import Files, as_parquet
from tests.score_ehr.tables.support import write_export

DIAGNOSES = "patient_id,code\na,E11.9\nb,I10\n"


@pytest.fixture
def read(tmp_path):
    """Read a table, or a dict of tables. With `like`, as a model trained on that cohort does."""

    def read(cohort, like=None, **options):
        if isinstance(cohort, dict):
            cohort = write_export(tmp_path / ("new" if like else "export"), **cohort)
        trained = like and TrainedInputs(
            like.counting, like.codes.__contains__, frozenset(), uses_values=True
        )
        context = ReadContext(TrainingConfig(**options), trained=trained)
        cohort = read_cohort(Files(tmp_path).save(cohort=cohort), context)
        read.warnings = {warning["code"] for warning in context.warnings}
        return cohort

    return read


def results(cohort):
    """Each result as text, such as "a eGFR >60 mL/min"."""
    if (labs := cohort.lab_results) is None:
        return []
    return sorted(
        f"{cohort.patient_rows.ids[int(row)]} {labs.code_names[labs.codes[k]]} "
        f"{['', '>', '<'][labs.comparators[k]]}{labs.values[k]:g} "
        f"{labs.unit_names[labs.units[k]]}".strip()
        for row, k in zip(*labs.pairs(), strict=True)
    )


@pytest.mark.parametrize(
    "header",
    [
        "lab_name,value,unit",
        "test,result,units",
        "analyte,Result Value,UOM",
        "code,valuenum,valueuom",
        "code,numeric_value,result_unit",
        "labname,labresult,labmeasurenamesystem",
        "component_name,value_as_number,unit_source_value",
    ],
)
def test_the_columns_of_a_result_are_found_under_their_usual_names(read, header):
    cohort = read(f"patient_id,{header}\na,HbA1c,7.9,%\na,sodium,140,mmol/L\nb,HbA1c,5,%\n")
    assert results(cohort) == ["a HbA1c 7.9 %", "a sodium 140 mmol/L", "b HbA1c 5 %"]
    assert cohort.counts.sum() == 3
    assert not read.warnings


def test_text_is_used_where_the_number_is_missing(read):
    cohort = read(
        "patient_id,code,value_as_string,valuenum,ref_low_value,uom\n"
        "a,eGFR,>60,NULL,90,mL/min\na,HIV,positive,,,\nb,eGFR,about 45,45.5,90,mL/min\n"
    )
    assert results(cohort) == [f"a HIV 1 {QUALITATIVE}", "a eGFR >60 mL/min", "b eGFR 45.5 mL/min"]
    assert not cohort.code_names


def test_a_column_of_comparators_marks_limits(read):
    cohort = read("patient_id,test,operator,result\na,CRP,LT,5\nb,CRP,=,7\nc,CRP,>,>90\nd,CRP,,8\n")
    assert results(cohort) == ["a CRP <5", "b CRP 7", "c CRP >90", "d CRP 8"]


def test_numbers_in_parquet_are_read(read):
    rows = [["patient_id", "test", "value"], ["a", "TSH", 1.234], ["b", "TSH", float("nan")]]
    assert results(read(as_parquet(rows))) == ["a TSH 1.234"]


def test_the_first_result_may_come_after_thousands_of_diagnoses(read):
    cohort = read("patient_id,code,value,unit\n" + "a,E11.9,,\n" * 2500 + "b,4548-4,7.9,%\n")
    assert results(cohort) == ["b 4548-4 7.9 %"]


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("labs", "code,charge_value,quantity\na,4548-4,25.5,1\n"),
        ("medications", "code,value,unit\na,860975,500,mg\n"),
        ("procedures", "code,value,unit\na,225792,95,min\n"),
        ("claims", "code,value,units\na,99213,120.5,1\n"),
        ("events", "code,value,unit\na,99213,120.5,USD\n"),
        ("events", "code,value\na,I50.9,1200.5\n"),
        ("events", "code,value\na,asthma,2\nb,asthma,1\n"),
        ("events", "code,result\na,biopsy,completed\n"),
    ],
)
def test_costs_doses_and_counts_are_not_lab_values(read, name, table):
    cohort = read({"diagnoses": DIAGNOSES, name: f"patient_id,{table}"})
    assert cohort.counting.tables[name].role == "events"
    assert cohort.counting.tables[name].value is None


def test_doses_and_costs_among_lab_values_are_left_out(read):
    cohort = read(
        "patient_id,code,value,unit\n"
        "a,LAB:hba1c,7.9,%\na,RXNORM:6809,500,mg\na,aspirin,2,tablets\nb,99213,80,USD\n"
    )
    assert results(cohort) == ["a LAB:hba1c 7.9 %"]
    assert cohort.counts.sum() == 4


@pytest.mark.parametrize("options", [{"label": "result"}, {"count_column": "result"}])
def test_a_column_with_another_purpose_holds_no_values(read, options):
    assert not results(read("patient_id,code,result\na,HbA1c,1\nb,HbA1c,0\n", **options))


def test_a_value_belongs_to_the_test_and_not_to_the_diagnosis_beside_it(read):
    cohort = read("patient_id,dx_code,loinc,value\na,E11.9,4548-4,7.9\nb,I10,,3.5\n")
    assert results(cohort) == ["a 4548-4 7.9"]
    assert cohort.counts.sum() == 3


@pytest.mark.parametrize(
    ("table", "sources"),
    [
        ("code,value\na,1234;5678,7.5\nb,1234,6.5\n", {}),
        ("code,value\na,1234+5678,7.5\nb,1234,6.5\n", {"separator": "+"}),
        ("test1,test2,value\na,1234,5678,7.5\nb,,1234,6.5\n", {"code": "test*"}),
    ],
)
def test_a_value_is_not_copied_to_several_codes(read, table, sources):
    cohort = read(f"patient_id,{table}", sources={"cohort": sources})
    assert results(cohort) == ["b 1234 6.5"]
    assert cohort.counts.sum() == 3


def test_a_cancelled_result_is_left_out(read):
    cohort = read("patient_id,test,value,status\na,INR,9.5,cancelled\na,INR,1.1,final\n")
    assert results(cohort) == ["a INR 1.1"]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["2024-03-01", "soon", "9999-12-31"], ["2024-03-01", None, None]),
        (["01/02/2024", "03/04/2024"], [None, None]),
        (["23/09/30", "24/01/31"], [None, None]),
    ],
)
def test_results_have_their_dates_and_a_bad_one_is_no_error(read, written, expected):
    rows = "".join(f"p{k},INR,1.5,{day}\n" for k, day in enumerate(written))
    times = read(f"patient_id,test,value,date\n{rows}").lab_results.times
    days = [None if t == UNDATED else str(np.datetime64(int(t), "s"))[:10] for t in times]
    assert days == expected
    assert not read.warnings


def test_values_are_not_read_if_they_are_turned_off_or_left_out_of_a_complete_mapping(read):
    table = "patient_id,test,value\na,INR,1.1\n"
    assert not results(read(table, lab_values=False))
    assert not results(read(table, sources={"cohort": {"role": "events", "code": "test"}}))


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("is_folder", [False, True])
@pytest.mark.parametrize("header", ["result,uom", "value,uom"])
def test_scoring_finds_values_under_other_names(read, header, is_folder, is_stated):
    def cohort(table):
        return {"diagnoses": DIAGNOSES, "labs": table} if is_folder else table

    trained = read(cohort("patient_id,test,value,unit\na,creatinine,1.1,mg/dL\n"))
    options = {"sources": trained.counting.tables} if is_stated else {}
    new = read(cohort(f"patient_id,test,{header}\nb,creatinine,97,umol/L\n"), trained, **options)
    assert results(new) == ["b creatinine 97 umol/L"]
