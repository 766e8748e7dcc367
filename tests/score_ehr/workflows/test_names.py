import pytest

import score_ehr
from score_ehr.features.icd_names import icd_name
from tests.score_ehr.workflows.support import CONFIG, QUICK, simulated


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("I50.9", "Heart failure, unspecified"),
        ("ICD10CM:I509", "Heart failure, unspecified"),
        ("ICD9:428.0", "Congestive heart failure, unspecified"),
        ("ICD-10:I50", "A group that includes: Left ventricular failure, unspecified"),
        ("428.0", None),  # could be a phecode
        ("V10.3", None),  # could be ICD-9 or ICD-10
        ("J1100", None),  # could be a drug's HCPCS code
        ("SNOMED:I50.9", None),
    ],
)
def test_an_icd_code_is_named_only_if_it_is_unambiguous(code, name):
    assert icd_name(code) == name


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
