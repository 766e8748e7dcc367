"""Codes that could be missed or mapped incorrectly."""

import pytest

from score_ehr.counting_rules import CountingRules
from score_ehr.features.encoding import Features
from score_ehr.features.patient import Patient
from score_ehr.options import CohortOptions
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_parquet

BOTH_REVISIONS = "mrn,code,icd_version\n1,V10.3,9\n2,V10.3,10\n2,J45,10\n"


def encode(codes, sent, code_map=None, patterns=(), **patient):
    features = Features(codes, [], code_map or {}, patterns, CohortOptions(), CountingRules())
    result = features.encode_patient(Patient(sent, **patient))
    messages = " ".join(warning["message"] for warning in result.warnings)
    return dict(zip(codes, features.stack([result])[0], strict=True)), messages


@pytest.mark.parametrize(
    ("known", "sent", "matches"),
    [
        ("J45.9", "J459", True),
        ("J459", "J45.9", True),
        ("ICD9CM:493.90", "ICD9CM:49390", True),
        ("PheCode:250.1", "PheCode:2501", False),
        ("42.8", "428", False),
    ],
)
def test_an_icd_code_is_found_with_or_without_its_dot(known, sent, matches):
    counts, warnings = encode([known], {sent: 2})
    assert (counts[known], bool(warnings)) == (2 * matches, not matches)


def test_an_undotted_code_that_may_be_a_procedure_is_reported_or_left_unchanged():
    assert "'J1100'" in encode(["J11.00"], {"J1100": 1})[1]
    assert encode(["J11.00", "99213"], {"J1100": 1})[0]["J11.00"] == 0


def test_a_pattern_matches_undotted_codes():
    assert encode(["J45.4*"], {"J4541": 1, "J4551": 1}, patterns=["J45.4*"])[0] == {"J45.4*": 1}


def test_dotted_and_undotted_spellings_of_one_table_are_one_code(files):
    assert files.read("mrn,code\n1,J45.9\n1,J45.9\n1,J459\n").counts == [{"J45.9": 3}]


def test_undotted_codes_match_a_dotted_map(files):
    result = files.read(
        "mrn,code\n1,J459\n1,49390\n", code_map="source,target\nJ45.9,asthma\n493.90,asthma\n"
    )
    assert result.counts == [{"asthma": 2}]
    assert "undotted_codes" in result.warnings


def test_a_code_of_two_revisions_is_two_codes(files):
    assert files.read(BOTH_REVISIONS).counts == [
        {"ICD9CM:V10.3": 1},
        {"ICD10CM:V10.3": 1, "J45": 1},
    ]
    mixed = files.read(BOTH_REVISIONS, code_map="source,target\nV10.3,cancer\n")
    assert "'V10.3'" in mixed.warnings["vocabularies_mixed"]


@pytest.mark.parametrize(
    "code_map",
    [
        "vocabulary_id,code,phecode\nICD9CM,V10.3,cancer\nICD10CM,V10.3,cyclist\n",
        "ICD,Flag,ICDString,Phecode\nV10.3,9,a,cancer\nV10.3,10,b,cyclist\n",
    ],
)
def test_a_published_map_is_read_by_revision(files, code_map):
    assert files.read(BOTH_REVISIONS, code_map=code_map, drop_unmapped=True).counts == [
        {"cancer": 1},
        {"cyclist": 1},
    ]
    unversioned = files.read("mrn,code\n1,V10.3\n1,cancer\n", code_map=code_map)
    assert "icd_version" in unversioned.warnings["vocabulary_needed"]


def test_a_map_of_one_revision_does_not_map_the_other(files):
    code_map = "ICD9,ICD9 String,PheCode,Phenotype\nV10.3,a,174.1,b\n"
    assert files.read(BOTH_REVISIONS, code_map=code_map, drop_unmapped=True).counts == [
        {"174.1": 1},
        {},
    ]


def test_a_target_that_is_also_a_source_is_reported(files):
    code_map = {"493.0": ["495.1"], "495.1": ["497"]}
    result = files.read("mrn,code\n1,493.0\n2,495.1\n", code_map="a,b\n493.0,495.1\n495.1,497\n")
    assert "'495.1'" in result.warnings["ambiguous_code_map"]
    assert "both sides" in encode(["495.1", "497"], {"495.1": 1}, code_map)[1]
    assert not encode(["495.1", "497"], {"495.1": 1, "493.0": 1}, code_map)[1]


def test_a_roll_up_is_not_applied_twice_without_a_warning():
    codes, code_map = ["J45", "lung"], {"J45": ["J45", "lung"]}
    assert encode(codes, {"J45": 2}, code_map) == ({"J45": 2, "lung": 2}, "")
    assert encode(codes, {"J45": 2, "lung": 2}, code_map, mapped=True) == (
        {"J45": 2, "lung": 2},
        "",
    )
    assert "both sides" in encode(codes, {"J45": 2, "lung": 2}, code_map)[1]


def test_a_source_concept_of_few_patients_stays_out_of_the_model(files, tmp_path):
    written = clinic.as_omop(clinic.people(60, seed=1), tmp_path)
    with (written.cohort / "condition_occurrence.csv").open("a") as table:
        table.write(f"900000,100001,{clinic.CONCEPTS[clinic.ANCHOR]},5,2023-09-01\n")
    with (written.cohort / "concept.csv").open("a") as table:
        table.write("5,ICD10CM,J45.51,Rare\n")
    aliases = files.read(written.cohort, written.patients).counting.aliases
    assert aliases == {source: [standard] for standard, source in clinic.ICD.items()}


def test_a_meds_parent_maps_to_its_most_common_code(files, tmp_path):
    events = [
        ["subject_id", "time", "code"],
        *([1, "2020-01-01", code] for code in ("LAB//a", "LAB//b", "LAB//b")),
    ]
    clinic.save(tmp_path / "meds/data/0.parquet", as_parquet(events))
    parents = [["code", "parent_codes"], ["LAB//a", ["LOINC/1-8"]], ["LAB//b", ["LOINC/1-8"]]]
    clinic.save(tmp_path / "meds/metadata/codes.parquet", as_parquet(parents))
    assert files.read(tmp_path / "meds").counting.aliases == {"LOINC:1-8": ["LAB//b"]}
