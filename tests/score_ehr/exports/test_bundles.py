"""The warnings for Bundles that cannot be counted in the same way as the training data."""

import pytest
from fhir.resources.R4B.riskassessment import RiskAssessment

from score_ehr.scoring.risk_assessment import risk_assessment
from tests.score_ehr.exports import clinic

PERSON = clinic.people(3, seed=7)[1]
PERSON.visits[clinic.INDEX] = [clinic.ANCHOR, clinic.DRUG]
RESOURCES = clinic.resources(PERSON)


def warnings(model, body, **options):
    return " ".join(clinic.score_bundle(model, body, **options).warnings)


def outcome(severity, code):
    return {"resourceType": "OperationOutcome", "issue": [{"severity": severity, "code": code}]}


@pytest.mark.parametrize(
    "body",
    [
        clinic.bundle([*RESOURCES, outcome("warning", "suppressed")]),
        clinic.bundle([clinic.bundle(RESOURCES, link=[{"relation": "next"}])]),
        clinic.bundle(RESOURCES, link=[{"relation": "previous"}]),
        clinic.bundle(RESOURCES, meta={"security": [{"code": "REDACTED"}]}),
        {
            "resourceType": "Bundle",
            "entry": [{"resource": clinic.bundle(RESOURCES)}, {"fullUrl": "Condition/7"}],
        },
        clinic.bundle(RESOURCES, type="searchset", total=len(RESOURCES) + 1),
        {
            "resourceType": "Bundle",
            "entry": [{"resource": clinic.bundle(RESOURCES)}, {"response": {"status": "403"}}],
        },
    ],
)
def test_an_incomplete_bundle_is_a_warning(trained, body):
    assert "incomplete" in warnings(trained("omop"), body)


def test_a_routine_outcome_causes_no_warning(trained):
    assert not warnings(
        trained("omop"), clinic.bundle([*RESOURCES, outcome("warning", "processing")])
    )


def of_type(kind):
    return [resource for resource in RESOURCES if resource["resourceType"] == kind]


def except_types(*kinds):
    return [resource for resource in RESOURCES if resource["resourceType"] not in kinds]


def test_a_modifier_that_is_not_understood_is_a_warning(trained):
    negated = [c | {"modifierExtension": [{"url": "urn:negated"}]} for c in of_type("Condition")]
    body = clinic.bundle([*except_types("Condition"), *negated])
    assert "modifierExtension" in warnings(trained("omop"), body)


def test_results_inside_a_report_count_once_unless_it_is_cancelled(trained):
    report = {"resourceType": "DiagnosticReport", "id": "r", "contained": of_type("Observation")}
    whole, nested, without, void = (
        clinic.score_bundle(
            trained("omop"), clinic.bundle([*except_types("Observation"), *more])
        ).gamma
        for more in (report["contained"], [report, report], [], [report | {"status": "cancelled"}])
    )
    assert whole == nested != without == void


def test_a_diagnosis_takes_the_date_of_the_encounter_that_lists_it(trained):
    conditions = [
        c | {"encounter": None, "recordedDate": "1999-01-01"} for c in of_type("Condition")
    ]

    def listing(is_listed):
        def diagnoses(visit):
            listed = (c for c in of_type("Condition") if is_listed(c, visit))
            return [{"condition": {"reference": f"Condition/{c['id']}"}} for c in listed]

        visits = [visit | {"diagnosis": diagnoses(visit)} for visit in of_type("Encounter")]
        body = clinic.bundle([*except_types("Condition", "Encounter"), *visits, *conditions])
        return clinic.score_bundle(trained("omop"), body)

    linked = listing(lambda c, visit: c["encounter"]["reference"] == f"Encounter/{visit['id']}")
    expected = clinic.score_bundle(trained("omop"), clinic.bundle(RESOURCES))
    assert (linked.gamma, linked.warnings) == (expected.gamma, expected.warnings)
    assert listing(lambda *_: False).gamma < linked.gamma
    assert "several Encounters" in " ".join(listing(lambda *_: True).warnings)


def test_a_problem_list_without_encounter_diagnoses_is_a_warning(trained):
    problem = {
        "resourceType": "Condition",
        "code": clinic.concept(clinic.ANCHOR),
        "category": clinic.category("problem-list-item"),
        "recordedDate": "2012-03-04",
    }
    messages = warnings(trained("omop"), clinic.bundle([RESOURCES[0], problem]))
    assert "encounter-diagnosis" in messages
    assert "outside the window" in messages
    assert "outside" not in warnings(
        trained("omop"), clinic.bundle([RESOURCES[0], problem | {"abatementDateTime": "2013"}])
    )


def test_utc_needs_a_time_zone(trained):
    body = clinic.as_bundle(PERSON, {"utc"})
    assert "`time_zone`" in warnings(trained("omop"), body)
    score = clinic.score_bundle(trained("omop"), body, time_zone=clinic.ZONE)
    assert (score.counted["counts"], score.warnings) == (PERSON.expected()[0], [])


def test_orders_with_dispensings_are_a_warning_unless_training_recorded_the_kind(trained):
    model, body = trained("omop"), clinic.as_bundle(PERSON, {"fills"})
    assert clinic.DRUG in warnings(model, body)
    assert not warnings(trained("fhir"), body)


def test_omop_says_which_records_of_a_drug_it_holds(files, tmp_path):
    clinic.save(
        tmp_path / "cdm/person.csv", "person_id,gender_concept_id,year_of_birth\n1,8532,1970\n"
    )
    drugs = "person_id,drug_concept_id,drug_exposure_start_date,drug_type_concept_id\n"
    drugs += "1,5,2020-01-01,32825\n"
    clinic.save(tmp_path / "cdm/drug_exposure.csv", drugs)
    assert files.read(tmp_path / "cdm").counting.drug_records == ["dispensings"]


def test_diagnoses_in_another_vocabulary_are_a_warning(trained):
    assert "'ICD10CM'" in warnings(trained("long"), clinic.as_bundle(PERSON, {"icd"}))


def test_a_table_of_diagnoses_takes_its_days_from_diagnoses(tmp_path, monkeypatch):
    events = clinic.events
    monkeypatch.setattr(
        clinic, "events", lambda persons: [e for e in events(persons) if e[2] in clinic.ICD]
    )
    score = clinic.score_bundle(clinic.train("long", tmp_path), clinic.as_bundle(PERSON))
    days = [
        day
        for day, codes in PERSON.visits.items()
        if clinic.ICD.keys() & codes and 0 <= (clinic.INDEX - day).days <= 200
    ]
    assert (
        score.counted["covariates"]["utilization"]
        == len(days)
        < PERSON.expected()[1]["utilization"]
    )


@pytest.mark.parametrize("in_full", [False, True])
def test_a_risk_assessment_has_the_window_and_the_totals(trained, in_full):
    score = clinic.score_bundle(trained("omop"), clinic.bundle(RESOURCES))
    answer = risk_assessment(score, model="asthma", version=1, counted=in_full)
    (extension,) = RiskAssessment.model_validate(answer).extension
    parts, counts = {part.url: part for part in extension.extension}, PERSON.expected()[0]
    assert (str(parts["window"].valuePeriod.start), parts["window"].valuePeriod.end) == (
        "2023-02-27",
        clinic.INDEX,
    )
    assert parts["total"].valueInteger == counts.total()
    assert sum(part.url == "count" for part in extension.extension) == len(counts) * in_full
    assert (
        parts["resources"].valueInteger + sum(score.counted["resources_not_counted"].values())
        == len(RESOURCES) - 1
    )
    assert "from 2023-02-27 up to 2023-09-15" in answer["basis"][0]["display"]
