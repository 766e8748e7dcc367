import json
from collections import Counter
from dataclasses import replace
from datetime import date

import pytest
from fhir.resources.R4B.operationoutcome import OperationOutcome
from fhir.resources.R4B.riskassessment import RiskAssessment
from hypothesis import given
from hypothesis import strategies as st

from score_ehr.errors import CohortError
from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.scoring.risk_assessment import operation_outcome, risk_assessment
from score_ehr.workflows.predict import score_file
from score_ehr.workflows.train import train_model
from tests.score_ehr.sources.omop_sample import omop_events, omop_table, years_between
from tests.score_ehr.workflows.support import QUICK, patient, read_csv, write_csv
from tests.shared_data import shared_file

SYSTEMS = {
    "SNOMED": "http://snomed.info/sct",
    "LOINC": "http://loinc.org",
    "RxNorm": "http://www.nlm.nih.gov/research/umls/rxnorm",
    "CVX": "http://hl7.org/fhir/sid/cvx",
}
PATIENT = {"resourceType": "Patient", "id": "p1", "gender": "female", "birthDate": "1950-06"}


def concept(*codes):
    parts = [code.split(":") for code in codes]
    return {"coding": [{"system": SYSTEMS.get(name, name), "code": code} for name, code in parts]}


def resource(kind, code=None, **fields):
    element = "medicationCodeableConcept" if kind.startswith("Medication") and kind[10:] else "code"
    return {"resourceType": kind, **({element: concept(code)} if code else {}), **fields}


def bundle(*resources, person=PATIENT):
    return {"resourceType": "Bundle", "entry": [{"resource": r} for r in (person, *resources)]}


@pytest.mark.parametrize("number", [1, 2, 3])
def test_sample_bundles_equal_a_plain_count(model, number):
    sample = json.loads(shared_file(f"formats/fhir_r4/bundle_{number}.json").read_bytes())
    names, expected = {system: name for name, system in SYSTEMS.items()}, Counter()
    for entry in sample["entry"]:
        item = entry["resource"]
        if item["resourceType"] in (
            "Condition",
            "Procedure",
            "Observation",
            "MedicationRequest",
            "Immunization",
        ):
            coding = (
                item.get("code") or item.get("vaccineCode") or item["medicationCodeableConcept"]
            )["coding"][0]
            expected[f"{names[coding['system']]}:{coding['code']}"] += 1
    parsed_patient = model.patient_from_bundle(sample)
    assert parsed_patient.counts == expected != {}
    assert parsed_patient.patient_id == sample["entry"][0]["resource"]["id"]


def test_a_model_from_omop_scores_a_bundle_as_it_does_the_counts_and_the_tables(tmp_path):
    persons, index = omop_table("PERSON"), date(2020, 6, 1)
    labels = [[p["person_id"], number % 2, index] for number, p in enumerate(persons)]
    labels_path = write_csv(
        tmp_path / "labels.csv", [["person_id", "label", "index_date"], *labels]
    )
    files = CohortFiles(shared_file("formats/omop_cdm54"), labels_path)
    config = {"covariates": ["age", "sex"], "log_covariates": ["utilization"], **QUICK}
    model = train_model(
        files, TrainingConfig(window_days_before=3000, window_days_after=183, **config)
    )
    score_file(model, files, tmp_path / "scores.csv")
    events = omop_events()
    for person, row in zip(persons, read_csv(tmp_path / "scores.csv"), strict=True):
        record = events[person["person_id"]]
        born = date(*(int(person[f"{part}_of_birth"]) for part in ("year", "month", "day")))
        sex = {"8507": "male", "8532": "female"}[person["gender_concept_id"]]
        resources = [
            resource("Encounter", period={"start": f"{day}T08:00:00Z"})
            if code is None
            else resource("MedicationRequest", code, authoredOn=str(day))
            if code.startswith("RxNorm")
            else resource("Condition", code, onsetDateTime=f"{day}T23:00:00-05:00")
            for code, day in record
        ]
        body = bundle(*resources, person=PATIENT | {"gender": sex, "birthDate": str(born)})
        near = [(code, day) for code, day in record if -3000 <= (day - index).days <= 183]
        days = len({day for _, day in near})
        covariates = {"age": years_between(born, index), "sex": sex, "utilization": days}
        from_counts = Patient(Counter(code for code, _ in near if code), covariates)
        first, second = model.score_patients(
            [model.patient_from_bundle(body, index_date=index), from_counts]
        )
        assert first.gamma == pytest.approx(second.gamma, abs=1e-9)
        assert first.embedding == pytest.approx(second.embedding, abs=1e-9)
        assert first.gamma == pytest.approx(float(row["gamma"]), abs=1e-6)
        assert not first.unknown_codes


def test_refuted_and_cancelled_resources_are_skipped(model):
    def verified(status):
        return resource("Condition", "SNOMED:1", verificationStatus={"coding": [{"code": status}]})

    body = bundle(
        *map(verified, ("confirmed", "refuted", "entered-in-error")),
        *(resource("Observation", "LOINC:2", status=s) for s in ("final", "entered-in-error")),
        *(resource("Procedure", "SNOMED:3", status=s) for s in ("completed", "not-done")),
        *(resource("MedicationRequest", "RxNorm:4", status=s) for s in ("stopped", "cancelled")),
        resource("MedicationRequest", "RxNorm:4", doNotPerform=True),
        resource("FamilyMemberHistory", "SNOMED:5"),
    )
    expected = {"SNOMED:1": 1, "LOINC:2": 1, "SNOMED:3": 1, "RxNorm:4": 1}
    assert model.patient_from_bundle(body).counts == expected


def test_referenced_medications_are_counted(model):
    def order(reference, **fields):
        return resource("MedicationRequest", medicationReference={"reference": reference}, **fields)

    body = bundle(
        order("Medication/a"),
        order("https://ehr.example/fhir/Medication/a/_history/2"),
        order("urn:uuid:1"),
        order("#b", contained=[resource("Medication", "RxNorm:2", id="b")]),
        order("Medication/absent"),
    )
    body["entry"].append(
        {"fullUrl": "urn:uuid:1", "resource": resource("Medication", "RxNorm:1", id="a")}
    )
    parsed_patient = model.patient_from_bundle(body)
    assert parsed_patient.counts == {"RxNorm:1": 3, "RxNorm:2": 1}
    assert "absent Medication" in parsed_patient.warnings[0]["message"]


def test_an_event_counts_once_under_the_coding_that_the_model_knows(model):
    condition = {
        "resourceType": "Condition",
        "id": "c",
        "code": concept("SNOMED:9", "ICD:1", "ICD:2"),
    }
    assert model.patient_from_bundle(bundle(condition, condition)).counts == {"ICD:1": 1}


def test_covariates_are_derived_or_supplied(model):
    body = bundle(resource("Observation", "ICD:1", effectiveDateTime="2020-05-31"))
    assert model.score_patients([model.patient_from_bundle(body)])[0].field == "covariates.site"
    parsed_patient = model.patient_from_bundle(body, covariates={"site": "East"})
    assert parsed_patient.covariates == {"age": 69, "female": 1, "site": "East", "utilization": 1}
    assert "'utilization' was derived" in parsed_patient.warnings[0]["message"]
    parsed_patient = model.patient_from_bundle(
        body, index_date=date(2020, 6, 1), covariates={"utilization": "4"}
    )
    assert (
        parsed_patient.covariates["age"],
        parsed_patient.covariates["utilization"],
        parsed_patient.warnings,
    ) == (
        70,
        "4",
        [],
    )


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (PATIENT, "resourceType is Bundle"),
        ({"resourceType": "Bundle"}, "holds 0"),
        (bundle(PATIENT | {"id": "p2"}), "holds 2"),
        (bundle(resource("Condition", subject={"reference": "Patient/p2"})), "'Patient/p2'"),
        (bundle(resource("Procedure", performedDateTime="2020-13-01")), "performedDateTime"),
        ({"resourceType": "Bundle", "entry": {}}, "array"),
    ],
)
def test_a_bad_bundle_is_refused(model, body, cause):
    with pytest.raises(CohortError, match=cause):
        model.patient_from_bundle(body)


KEYS = ["code", "coding", "system", "status", "subject", "reference", "medicationReference"]
KEYS += ["contained", "id", "verificationStatus", "onsetDateTime", "authoredOn"]
JSON = st.recursive(
    st.none() | st.integers() | st.sampled_from(["#a", "2020", "0000", "urn:x", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=8,
)


@given(
    st.sampled_from(["Condition", "MedicationRequest"]),
    st.dictionaries(st.sampled_from(KEYS), JSON),
)
def test_any_json_gives_a_patient_or_a_clean_error(model, kind, fields):
    try:
        parsed_patient = model.patient_from_bundle(bundle({**fields, "resourceType": kind}))
    except CohortError:
        return
    assert sum(parsed_patient.counts.values()) <= 1


@pytest.mark.parametrize("changes", [{}, {"patient_id": None, "counts": {"X": 1}}])
def test_the_risk_assessment_is_valid_and_gives_a_percentage(model, changes):
    (score,) = model.score_patients([replace(patient(0), **changes)])
    parsed = RiskAssessment.model_validate(risk_assessment(score, model="hf", version=3))
    assert float(parsed.prediction[0].probabilityDecimal) == pytest.approx(100 * score.gamma)
    assert parsed.subject.reference == (score.patient_id and "Patient/p000")
    assert len(parsed.note or []) == len(score.warnings) + len(score.unknown_codes)


@pytest.mark.parametrize(
    ("status", "code"), [(422, "invalid"), (404, "not-found"), (500, "exception")]
)
def test_the_operation_outcome_is_valid(status, code):
    outcome = operation_outcome("Why.", status=status, field="covariates.age")
    (issue,) = OperationOutcome.model_validate(outcome).issue
    assert (issue.severity, issue.code, issue.diagnostics) == ("error", code, "Why.")
