"""Anchors select the same patients in training, in a scored file and one at a time."""

import json
import random
import zipfile
from io import BytesIO

import pytest

from score_ehr.client.cohort_rows import read_patients
from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.train import train_model
from score_ehr.workflows.training_input import prepare_training_input
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_csv, as_parquet

ANCHOR_WARNINGS = {"ambiguous_anchor", "absent_anchors", "anchor_misses_patients"}
HEART_FAILURE = "SNOMED:84114007"


def long_table(events):
    """Write (patient, code) pairs. A code such as `9 4280` starts with its vocabulary."""
    rows = [[patient, *code.rpartition(" ")[::-2]] for patient, code in events]
    return CohortFiles(as_csv([["patient_id", "code", "vocabulary"], *rows]).encode())


def one_each(*codes):
    return long_table((code, code) for code in codes)


def background(common, patients=120):
    """Events in which each of `common`, and a few other codes, are frequent."""
    rng = random.Random(0)
    codes = [*common, *(f"other{number}" for number in range(6))]
    return [(f"p{n}", code) for n in range(patients) for code in rng.sample(codes, 3)]


def anchored(cohort, encoded, anchors):
    has_anchor = encoded.counts[:, [j for columns in anchors for j in columns]].sum(axis=1) > 0
    return set(cohort.patient_rows.ids.filter(has_anchor))


def selected(files, anchors, **options):
    """Return the ids of the patients who have an anchor, and the warnings about anchors."""
    context = ReadContext(TrainingConfig(anchors=anchors, **options))
    cohort = read_cohort(files, context)
    data = prepare_training_input(cohort, files, context)
    warnings = {w["code"]: w["message"] for w in context.warnings if w["code"] in ANCHOR_WARNINGS}
    return anchored(cohort, data.encoded, data.anchors), warnings


def fitted(files, anchors, **options):
    config = TrainingConfig(anchors=anchors, rank=2, max_em_steps=0, **options)
    return PhenotypeModel.from_bytes(train_model(files, config, threads=1).to_bytes())


def scored(model, files):
    data = read_for_scoring(model, files, None)
    ids = anchored(data.cohort, data.encoded, model.anchor_columns.values())
    # The client reads the file itself, and sends one patient at a time.
    inputs = json.loads(json.dumps(model.expected_inputs()))
    sent = read_patients(files, FileOptions(), inputs)[2]
    assert {row["patient_id"] for row in sent if alone(model, *row["counts"])[0]} == ids
    return ids, {warning["code"] for warning in data.warnings} & ANCHOR_WARNINGS


def alone(model, *codes):
    """Return whether a patient with these codes has an anchor, and the warnings about that."""
    patient = Patient(dict.fromkeys(codes, 1))
    (score,) = model.score_patients([patient])
    warnings = {w["code"] for w in model.features.encode_patient(patient).warnings}
    return bool(score.drift_contribution.anchor_columns), warnings & ANCHOR_WARNINGS


@pytest.mark.parametrize(
    ("anchor", "taken", "others"),
    [
        ("ICD10CM:E88*", ["10 E881", "10 E8809"], ["9 E8809", "9 E8889"]),
        ("icd9:E88*", ["9 E8809", "9 E8889"], ["10 E881", "10 E8809"]),
        ("E88.8*", ["10 E8881"], ["9 E8889", "9 E8881"]),
        ("ICD10CM:E88*", ["E88.1", "E8840"], ["E888.9", "E8859"]),
        ("493.2*", ["9 49320", "9 493.21"], ["9 49390", "RxNorm 49325", "CPT 49320"]),
        ("493.2*", ["49320", "49322"], ["49390", "493201"]),
        ("493.*", ["9 493", "9 4930"], ["LOINC 493.5", "ICD9Proc 4931", "9 49.39"]),
        ("J452*", ["J45.20", "J4521"], ["J45.30"]),
        ("493.20", ["9 493.20", "9 49320"], ["NDC 49320", "9 49321"]),
        ("ICD9CM:493.20", ["493.20"], ["493.21"]),
        ("DX:493*", ["9 4930"], ["RxNorm 4930", "RxNorm 49355"]),
        ("RX:132", ["RxNorm 132"], ["9 132", "RxNorm 1320"]),
        ("88.7*", ["ICD9Proc 8872", "ICD9Proc 88.71"], ["9 8870"]),
        ("887*", ["9 8870"], ["ICD9Proc 88.71"]),
        ("J46", ["J46", "J46X", "J46.X", "J46X-"], ["J460"]),
        ("J46X", ["J46"], ["J47X"]),
        ("J45.0", ["J450-"], ["J451-"]),
        ("J09", ["J09X"], ["J09X2"]),
        ("R*", ["10 R05"], ["RxNorm 132", "9 132"]),
        ("ICD9:493*", ["ICD9:493.0"], ["493.1", "PheCode:493"]),
        ("493*", ["493.1"], ["PheCode:493.2"]),
    ],
)
def test_an_anchor_takes_only_its_own_codes(anchor, taken, others):
    assert selected(one_each(*taken, *others), [anchor]) == (set(taken), {})


@pytest.mark.parametrize(
    ("anchor", "codes", "choice"),
    [
        ("E88*", ["10 E881", "9 E8889"], "ICD10CM:E88* or ICD9CM:E88*"),
        ("E88*", ["E88.1", "E888.9"], "ICD10CM:E88* or ICD9CM:E88*"),
        ("436", ["9 436", "RxNorm 436"], "ICD9CM:436 or RxNorm:436"),
        ("436", ["DX:436", "RX:436"], "DX:436 or RX:436"),
    ],
)
def test_an_anchor_of_two_vocabularies_says_how_to_choose(anchor, codes, choice):
    ids, warnings = selected(one_each(*codes, "other"), [anchor])
    assert ids == set(codes)
    assert choice in warnings["ambiguous_anchor"]


def test_an_undotted_number_among_dotted_codes_is_left_out_with_a_warning():
    ids, warnings = selected(one_each("493.21", "49320", "99213"), ["493.2*"])
    assert (ids, set(warnings)) == ({"493.21"}, {"anchor_misses_patients"})


def test_absent_anchors_are_named_in_one_warning(files):
    ids, warnings = selected(one_each("J45.20", "J44.9"), ["J45.20", "J45.30", "J46*"])
    assert ids == {"J45.20"}
    assert warnings["absent_anchors"].endswith("'J45.30', 'J46*'.")
    refusal = files.refusal("mrn,code\n1,J44.9\n", anchors=["J45.30", "J46*"])
    assert "None of the anchors" in refusal.message


@pytest.mark.slow
def test_a_padded_code_is_mapped_in_training_and_at_scoring():
    code_map = b"source,target\nJ46,asthma\nJ45.0,asthma\nM45,spine\n"
    events = long_table([*background(["J46X"]), ("a", "J450"), ("b", "M45X2")]).cohort
    model = fitted(CohortFiles(events, code_map=code_map), ["asthma", "spine"])
    codes = ["J46", "J46.X", "J450-", "M45X7"]
    assert scored(model, one_each(*codes, "J47X"))[0] == set(codes)


def test_case_sensitive_anchors_stay_so_at_scoring():
    rare = ["H330.", "h330.", "h33.."]
    training = long_table([*background(["H33.."]), *zip(rare, rare, strict=True)])
    ids, _ = selected(training, ["H33*"], case_sensitive_codes=True)
    assert ids & set(rare) == {"H330."}
    model = fitted(training, ["H33*"], case_sensitive_codes=True)
    assert scored(model, one_each("H33..", *rare))[0] == {"H33..", "H330."}


@pytest.mark.parametrize(
    ("anchor", "common", "rare", "rare_other"),
    [
        ("ICD10CM:E88*", ["10 E881", "9 E8859"], "10 E8840", "9 E8844"),
        ("DX:493*", ["9 493.90", "RxNorm 49355"], "9 493.20", "RxNorm 49321"),
        ("493.2*", ["9 49321", "RxNorm 132"], "9 49320", "RxNorm 49327"),
    ],
)
def test_rare_codes_are_counted_alike_however_they_are_sent(anchor, common, rare, rare_other):
    training = long_table([*background(common), (rare, rare), (rare_other, rare_other)])
    ids, _ = selected(training, [anchor])
    assert ids & {rare, rare_other} == {rare}
    model = fitted(training, [anchor])
    assert scored(model, training) == (ids, set())
    manifest = zipfile.ZipFile(BytesIO(model.to_bytes())).read("model.json").decode()
    for code, is_anchor in ((rare, True), (rare_other, False)):
        vocabulary, bare = code.split()
        prefix = {"9": "ICD9CM", "10": "ICD10CM"}.get(vocabulary, vocabulary)
        assert alone(model, bare) == alone(model, f"{prefix}:{bare}") == (is_anchor, set())
        assert f'{bare}"' not in manifest


def test_a_new_code_of_another_vocabulary_is_not_taken_for_an_anchor():
    new = ["9 436", "RxNorm 436", "9 4931", "RxNorm 4931", "RxNorm 4930", "NDC 4935"]
    model = fitted(long_table(background(["9 436", "9 493.0"])), ["DX:436", "DX:493*"])
    assert scored(model, one_each(*new))[0] == {"9 436", "9 4931"}


def raw_tables(folder, **events_by_table):
    for name, events in events_by_table.items():
        rows = [["patient_id", "code", f"{name}_note"], *([*event, ""] for event in events)]
        clinic.save(folder / f"{name}.csv", as_csv(rows))
    return CohortFiles(folder)


@pytest.mark.slow
def test_the_prefix_of_a_table_chooses_an_anchor(tmp_path):
    files = raw_tables(
        tmp_path,
        diagnoses=[*background(["436", "493.90"]), ("dx", "493.20"), ("stroke", "436")],
        medications=[*background(["436", "132", "49355"]), ("rx", "49321"), ("drug", "436")],
    )
    named = {"dx", "stroke", "rx", "drug"}
    for anchor, ids in (("DX:493*", {"dx"}), ("RX:493*", {"rx"}), ("ICD9CM:436", {"stroke"})):
        found, warnings = selected(files, [anchor])
        assert (found & named, warnings) == (ids, {})
        assert scored(fitted(files, [anchor]), files) == (found, set())


def test_a_table_of_no_known_kind_may_hold_any_vocabulary(tmp_path):
    files = raw_tables(tmp_path, north=background(["4930"]), south=background(["132"]))
    model = fitted(files, ["ICD9CM:493*"])
    assert scored(model, one_each("9 4930", "9 4931", "9 132"))[0] == {"9 4930", "9 4931"}
    assert alone(model, "SOUTH:132") == (False, set())


def test_a_bare_code_that_could_be_of_either_vocabulary_is_reported():
    model = fitted(long_table(background(["9 4930", "RxNorm 4931"])), ["DX:493*"])
    assert alone(model, "4932") == (True, {"ambiguous_anchor"})
    assert alone(model, "4931") == (False, set())
    dotted = fitted(long_table(background(["9 493.00", "RxNorm 4931"])), ["DX:493*"])
    assert alone(dotted, "493.7") == (True, set())
    assert alone(dotted, "49377") == (False, set())


def test_an_ignored_code_stays_out_of_a_pattern_when_it_has_a_prefix():
    training = long_table(background(["10 J45.20", "10 J45.30"]))
    model = fitted(training, ["J45*"], ignore=["J45.30"])
    assert scored(model, one_each("10 J45.30", "10 J45.40"))[0] == {"10 J45.40"}


def test_a_long_list_is_one_anchor_that_names_no_rare_code():
    listed = [f"J{number / 10:.1f}" for number in range(100, 400)]
    training = long_table([*background(listed[:2]), *((code, code) for code in listed[2:40])])
    ids, warnings = selected(training, listed)
    assert ids >= set(listed[2:40])
    assert warnings["absent_anchors"].startswith("260 of the 300 anchors")
    model = fitted(training, listed)
    assert model.report["anchors"] == [{"anchor": "listed codes*", "codes": listed[:2]}]
    assert set(listed).intersection([*model.codes, *model.names]) == set(listed[:2])
    assert scored(model, training) == (ids, set())
    assert scored(model, one_each(listed[-1], "J45.0"))[0] == {listed[-1]}


def test_a_long_list_of_numbers_that_meets_a_drug_is_reported():
    listed = [str(number) for number in range(4900, 4960)]
    assert "ambiguous_anchor" in selected(one_each("9 4930", "RxNorm 4955"), listed)[1]


CONCEPTS = [HEART_FAILURE, "ICD10CM:I50.1", "ICD10CM:I50.32", "ICD10CM:I50.810", "ICD10CM:I11.0"]
CONCEPTS += [f"SNOMED:{number}" for number in range(6)]


def omop(folder, events):
    """Write (person, standard, source) triples as OMOP tables. None is the concept 0."""
    ids = {None: 0, **{code: number for number, code in enumerate(CONCEPTS, 1)}}
    tables = {
        "person": [
            ["person_id", "gender_concept_id", "year_of_birth"],
            *([person, 8507, 1950] for person in sorted({event[0] for event in events})),
        ],
        "concept": [
            ["concept_id", "vocabulary_id", "concept_code"],
            *([ids[code], *code.split(":")] for code in CONCEPTS),
        ],
        "condition_occurrence": [
            [
                "person_id",
                "condition_concept_id",
                "condition_source_concept_id",
                "condition_start_date",
            ],
            *(
                [person, ids[standard], ids[source], "2023-05-01"]
                for person, standard, source in events
            ),
        ],
    }
    for name, rows in tables.items():
        clinic.save(folder / f"{name}.csv", as_csv(rows))
    return CohortFiles(folder)


BY_SOURCE = [
    *((f"a{n}", HEART_FAILURE, "ICD10CM:I50.1") for n in range(20)),
    *((f"b{n}", HEART_FAILURE, "ICD10CM:I11.0") for n in range(20)),
    ("a-rare", HEART_FAILURE, "ICD10CM:I50.32"),
    ("a-unmapped", None, "ICD10CM:I50.810"),
    *((person, code.replace("other", "SNOMED:"), None) for person, code in background([])),
]
WITH_I50 = {person for person, *_ in BY_SOURCE if person.startswith("a")}


@pytest.mark.parametrize("anchor", ["ICD10CM:I50*", "I50*"])
def test_an_omop_anchor_selects_by_source_concept(anchor, tmp_path):
    files = omop(tmp_path, BY_SOURCE)
    assert selected(files, [anchor]) == (WITH_I50, {})
    model = fitted(files, [anchor])
    assert scored(model, files) == (WITH_I50, set())
    for source, is_anchor in (("I50.1", True), ("I50.9", True), ("I11.0", False)):
        condition = {
            "resourceType": "Condition",
            "subject": {"reference": "Patient/1"},
            "recordedDate": "2023-05-01",
            "code": clinic.concept(HEART_FAILURE, f"ICD10CM:{source}"),
        }
        body = clinic.bundle([{"resourceType": "Patient", "id": "1"}, condition])
        assert alone(model, *model.patient_from_bundle(body).counts)[0] == is_anchor
    assert alone(model, HEART_FAILURE) == (False, {"anchor_misses_patients"})


def test_a_standard_anchor_keeps_the_events_of_a_source_anchor(tmp_path):
    ids, warnings = selected(omop(tmp_path, BY_SOURCE), [HEART_FAILURE, "ICD10CM:I50.1"])
    assert (len(ids), warnings) == (41, {})


def test_omop_events_without_a_source_concept_are_reported(tmp_path):
    without_source = [("c", HEART_FAILURE, None)]
    ids, warnings = selected(omop(tmp_path / "a", BY_SOURCE + without_source), ["ICD10CM:I50*"])
    assert ids == WITH_I50
    assert "miss 1 events" in warnings["anchor_misses_patients"]
    model = fitted(omop(tmp_path / "b", BY_SOURCE), ["ICD10CM:I50*"])
    assert scored(model, omop(tmp_path / "c", without_source)) == (
        set(),
        {"anchor_misses_patients"},
    )


def test_a_bare_anchor_in_fhir_warns_that_it_needs_its_vocabulary(tmp_path):
    def condition(patient, *codes):
        subject = {"reference": f"Patient/{patient}"}
        return {"resourceType": "Condition", "subject": subject, "code": clinic.concept(*codes)}

    resources = [
        *({"resourceType": "Patient", "id": patient} for patient in "12"),
        condition(1, "ICD10CM:I50.1"),
        condition(2, HEART_FAILURE, "ICD10CM:I50.1"),
    ]
    files = CohortFiles("".join(json.dumps(each) + "\n" for each in resources).encode())
    assert "ICD10CM:I50*" in selected(files, ["I50*"])[1]["anchor_misses_patients"]
    assert selected(files, ["ICD10CM:I50*"]) == ({"1", "2"}, {})


def test_an_anchor_through_a_meds_parent_is_reported(tmp_path):
    events = [["subject_id", "time", "code"], [1, "2020-01-01", "HF"], [2, "2020-01-01", "X"]]
    clinic.save(tmp_path / "data/0.parquet", as_parquet(events))
    parents = [["code", "parent_codes"], ["HF", ["ICD10CM/I50.1"]]]
    clinic.save(tmp_path / "metadata/codes.parquet", as_parquet(parents))
    ids, warnings = selected(CohortFiles(tmp_path), ["ICD10CM:I50*"])
    assert (ids, set(warnings)) == ({"1"}, {"anchor_misses_patients"})


def test_a_model_of_the_first_counting_rules_matches_as_it_was_trained():
    model = fitted(long_table(background(["J46", "493.21"])), ["J46", "493.2*"])
    assert [alone(model, code)[0] for code in ("J46X", "49322")] == [True, True]
    stored, content = zipfile.ZipFile(BytesIO(model.to_bytes())), BytesIO()
    manifest = json.loads(stored.read("model.json"))
    del manifest["anchor_rules"], manifest["counting"]["version"]
    with zipfile.ZipFile(content, "w") as archive:
        for name in stored.namelist():
            archive.writestr(
                name, json.dumps(manifest) if name == "model.json" else stored.read(name)
            )
    old = PhenotypeModel.from_bytes(content.getvalue())
    assert [alone(old, code)[0] for code in ("J46X", "49322", "493.22")] == [False, False, True]


def test_birth_datetime_fills_in_a_missing_month_and_day(tmp_path):
    people = [
        "person_id,gender_concept_id,year_of_birth,month_of_birth,birth_datetime",
        "1,8507,1950,,1950-12-31 23:30:00-05:00",
        "2,8507,,,1960-02-01",
        "3,8507,1970,,1900-12-31",
        "4,8507,1980,5,1980-05-02",
        "5,8507,1990,,",
    ]
    omop(tmp_path / "cdm", [(person, HEART_FAILURE, None) for person in range(1, 6)])
    clinic.save(tmp_path / "cdm/person.csv", "\n".join(people))
    context = ReadContext(TrainingConfig(covariates=["age"]))
    ages = read_cohort(CohortFiles(tmp_path / "cdm"), context).patient_rows.covariates["age"]
    assert ages.text.to_list() == ["72", "63", "53", "42", "33"]
