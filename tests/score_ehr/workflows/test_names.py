import pytest

import score_ehr
from score_ehr.features.icd_names import icd_name
from tests.score_ehr.workflows.support import CONFIG, QUICK, simulated

ULTRASOUND = "Diagnostic ultrasound of heart"


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("I50.9", "Heart failure, unspecified"),
        ("ICD10CM:I509", "Heart failure, unspecified"),
        ("ICD9:428.0", "Congestive heart failure, unspecified"),
        ("ICD-10:I50", "Heart failure"),
        ("E11", "Type 2 diabetes mellitus"),
        ("I10X", "Essential (primary) hypertension"),
        ("ICD9:428", "A group that includes: Congestive heart failure, unspecified"),
        ("DX:428.0", "Congestive heart failure, unspecified"),
        ("ICD9:88.72", ULTRASOUND),
        ("ICD9Proc:8872", ULTRASOUND),
        ("PX:88.72", ULTRASOUND),
        ("ICD9:8872", None),  # could be a diagnosis or a procedure
        ("ICD9:38.93", "Venous catheterization, not elsewhere classified"),
        ("ICD9:38.3", None),  # could be 038.3 without its zero
        ("RX:I10", None),
        ("428.0", None),  # could be a phecode
        ("V10.3", None),  # could be ICD-9 or ICD-10
        ("J1100", None),  # could be a drug's HCPCS code
        ("SNOMED:I50.9", None),
    ],
)
def test_an_icd_code_is_named_only_if_it_is_unambiguous(code, name):
    assert icd_name(code) == name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_names_from_a_file_reach_the_card_and_the_explanations(cohort_path, tmp_path):
    anchor = simulated().anchors[0]
    (tmp_path / "names.csv").write_text(f"code,description\n{anchor},Weak heart\n")
    score_ehr.train(
        cohort_path, code_names=tmp_path / "names.csv", anchors=[anchor], **CONFIG, **QUICK
    ).save(tmp_path / "m")
    model = score_ehr.load(tmp_path / "m")
    assert "Weak heart" in model._repr_html_()
    assert set(model.explain(cohort_path).filter(name=anchor)["description"]) == {"Weak heart"}


def names_in(tmp_path, events, **files):
    (tmp_path / "events.csv").write_text("mrn,code,vocabulary\n" + events)
    found = score_ehr.inspect(tmp_path / "events.csv", **files)["codes"]
    return {code["code"]: code["name"] for code in found}


def test_a_bare_code_is_named_by_its_vocabulary_and_by_the_codes_beside_it(tmp_path):
    assert names_in(tmp_path, "1,8872,ICD9Proc\n")["8872"] == ULTRASOUND
    assert names_in(tmp_path, "1,8872,9\n1,3893,9\n1,0066,9\n")["8872"] == ULTRASOUND
    assert "amputation" in names_in(tmp_path, "1,8872,9\n1,42822,9\n")["8872"]
    assert names_in(tmp_path, "1,8872,9\n1,42822,9\n1,3893,9\n")["8872"] is None
    assert names_in(tmp_path, "1,K40.1,CPT\n")["K40.1"] is None


def test_a_file_names_a_code_of_two_vocabularies_only_if_it_says_which(tmp_path):
    events, names = "1,A1,CPT\n2,A1,LOINC\n", tmp_path / "names.csv"
    names.write_text("code,name,vocabulary\nA1,Test,LOINC\n")
    assert names_in(tmp_path, events, code_names=names) == {"CPT4:A1": None, "LOINC:A1": "Test"}
