"""Codes in claims, in the reasons for visits and in the ingredients of drugs."""

from dataclasses import replace

import pytest

from score_ehr.features.patient import Patient
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.train import train_model
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.clinic import DRUG, concept
from tests.score_ehr.exports.fhir_records import (
    ASTHMA,
    DAY,
    DEPRESSION,
    bundle,
    condition,
    count,
    export,
    patient,
    read,
    resource,
    to,
)

SPIROMETRY, EARLIER, EOB = "CPT4:94010", "2023-08-01", "ExplanationOfBenefit"
NO_PRODUCT = {
    "coding": [
        {"system": "http://terminology.hl7.org/CodeSystem/data-absent-reason", "code": "unknown"}
    ]
}


def claim(kind, name, *diagnoses, day=DAY, **fields):
    usual = {
        "patient": to("Patient/1"),
        "billablePeriod": {"start": day},
        "diagnosis": [{"diagnosisCodeableConcept": concept(code)} for code in diagnoses],
    }
    return {"resourceType": kind, "id": name, **usual | fields}


def item(code, **fields):
    return {"productOrService": concept(code), **fields}


def visit(name, *reasons, day=DAY, **fields):
    return resource(
        "Encounter", name, period={"start": day}, reasonCode=list(map(concept, reasons)), **fields
    )


def order(reference, **fields):
    return resource(
        "MedicationRequest", "o", authoredOn=DAY, medicationReference=to(reference), **fields
    )


def drug(name, code, kind="Medication"):
    return {"resourceType": kind, "id": name, "code": concept(code)}


def mixture(name, *references, more=()):
    parts = [{"itemReference": to(reference)} for reference in references]
    return {"resourceType": "Medication", "id": name, "ingredient": [*parts, *more]}


PRIOR = {"claim": to(f"{EOB}/a"), "relationship": clinic.category("prior")[0]}
RECORDS = {
    "each claim counts a diagnosis once": (
        [claim(EOB, "a", ASTHMA, ASTHMA, DEPRESSION), claim(EOB, "b", ASTHMA)],
        {ASTHMA: 2, DEPRESSION: 1},
    ),
    "procedures and items count once a day": (
        [
            claim(
                "Claim",
                "a",
                procedure=[{"procedureCodeableConcept": concept(SPIROMETRY)}],
                item=[
                    item(SPIROMETRY),
                    item(SPIROMETRY, servicedDate=EARLIER),
                    item(DRUG),
                    {"productOrService": NO_PRODUCT},
                ],
            )
        ],
        {SPIROMETRY: 2, DRUG: 1},
    ),
    "void claims": (
        [
            claim(EOB, "a", ASTHMA, status="cancelled"),
            claim(EOB, "b", ASTHMA, status="entered-in-error"),
            claim("Claim", "c", ASTHMA, use="preauthorization"),
            claim("Claim", "d", DEPRESSION, use="claim", status="active"),
        ],
        {DEPRESSION: 1},
    ),
    "a claim and its explanations": (
        [
            claim("Claim", "c", ASTHMA, DEPRESSION, day=EARLIER),
            claim(EOB, "a", ASTHMA, claim=to("Claim/c")),
            claim(EOB, "second payer", ASTHMA, claim=to("Claim/c")),
        ],
        {ASTHMA: 1, DEPRESSION: 1},
    ),
    "a claim that is named by identifier": (
        [
            claim("Claim", "c", ASTHMA, day=EARLIER, identifier=[{"value": "9"}]),
            claim(EOB, "a", ASTHMA, claim={"identifier": {"value": "9"}}),
        ],
        {ASTHMA: 1},
    ),
    "a claim that is not linked": (
        [claim("Claim", "c", ASTHMA), claim(EOB, "a", ASTHMA)],
        {ASTHMA: 1},
    ),
    "a resubmission": (
        [claim(EOB, "a", ASTHMA), claim(EOB, "b", ASTHMA, related=[PRIOR])],
        {ASTHMA: 1},
    ),
    "a claim for what the chart records": (
        [
            visit("v", day=EARLIER, type=[concept("SNOMED:5")]),
            condition(encounter=to("Encounter/v")),
            claim(EOB, "a", ASTHMA, item=[item("SNOMED:5", encounter=[to("Encounter/v")])]),
            claim(EOB, "later", ASTHMA),
        ],
        {ASTHMA: 2},
    ),
    "a contained diagnosis": (
        [claim(EOB, "a", diagnosis=[{"diagnosisReference": to("#c")}], contained=[condition()])],
        {ASTHMA: 1},
    ),
    "a pharmacy claim for an order": (
        [drug("m", DRUG), order("Medication/m"), claim(EOB, "a", day=EARLIER, item=[item(DRUG)])],
        {DRUG: 1},
    ),
    "reasons": (
        [visit("a", ASTHMA, ASTHMA), visit("b", ASTHMA, DEPRESSION)],
        {ASTHMA: 2, DEPRESSION: 1},
    ),
    "reasons that a Condition records": (
        [condition(), visit("a", ASTHMA), visit("b", ASTHMA, day=EARLIER)],
        {ASTHMA: 1},
    ),
    "reasons on the problem list": (
        [
            condition(category=clinic.category("problem-list-item")),
            condition("d", DEPRESSION),
            *(visit(name, ASTHMA) for name in "ab"),
        ],
        {ASTHMA: 2, DEPRESSION: 1},
    ),
    "a reason that a claim records": ([visit("a", ASTHMA), claim(EOB, "a", ASTHMA)], {ASTHMA: 1}),
    "a reason that was ruled out": (
        [visit("a", ASTHMA, DEPRESSION), condition(status="refuted", encounter=to("Encounter/a"))],
        {DEPRESSION: 1},
    ),
    "a mixture": (
        [
            order("Medication/bag"),
            mixture(
                "bag",
                "Medication/inner",
                "Medication/m",
                more=[
                    {"itemCodeableConcept": concept("RxNorm:2")},
                    {"itemCodeableConcept": concept("RxNorm:3"), "isActive": False},
                ],
            ),
            mixture("inner", "Medication/m", "Substance/s", "Medication/bag"),
            drug("m", DRUG),
            drug("s", "RxNorm:1", "Substance"),
        ],
        {DRUG: 1, "RxNorm:1": 1, "RxNorm:2": 1},
    ),
    "a contained mixture": (
        [order("#bag", contained=[mixture("bag", "#m"), drug("m", DRUG)])],
        {DRUG: 1},
    ),
    "a product with its own code": (
        [
            order("Medication/m"),
            mixture("m", "Medication/i") | drug("m", DRUG),
            drug("i", "RxNorm:1"),
        ],
        {DRUG: 1},
    ),
}


def with_rules(model, **changes):
    copy = PhenotypeModel.from_bytes(model.to_bytes())
    copy.features.counting = copy.features.counting.model_copy(update=changes)
    return PhenotypeModel.from_bytes(copy.to_bytes())


@pytest.fixture(scope="module")
def claims_model(trained):
    return with_rules(trained("fhir"), has_claims=True)


def test_a_model_that_was_trained_without_claims_does_not_count_them(
    trained, claims_model, tmp_path
):
    model, repeat = trained("fhir"), claim(EOB, "a", ASTHMA)
    assert count(model, bundle(patient(), condition(), repeat)) == ({ASTHMA: 1}, "")
    resources = [patient(), visit("v", ASTHMA), claim(EOB, "b", ASTHMA, DEPRESSION)]
    counts, warnings = count(model, bundle(*resources))
    assert (counts, "train with claims" in warnings) == ({ASTHMA: 1}, True)
    patients = clinic.save(tmp_path / "p.csv", f"mrn,index_date\n1,{DAY}\n")
    scores, notes = clinic.scored(model, CohortFiles(export(tmp_path, a=resources), patients))
    assert (scores["1"][0], "uncounted_resources" in notes) == ({ASTHMA: 1}, True)

    everything = clinic.people(20, seed=2)
    lines = [line for person in everything for line in clinic.resources(person)]
    files = CohortFiles(export(tmp_path, a=lines), clinic.labels(everything, tmp_path / "p.csv"))
    assert "missing_source" not in clinic.scored(model, files)[1]
    assert "missing_source" in clinic.scored(claims_model, files)[1]


def test_a_table_among_the_resources_is_a_warning_but_a_log_is_not(files):
    folder = export(files.folder, a=[patient(), condition()], log=[{"eventId": "kickoff"}])
    assert "files_not_read" not in files.read(folder).warnings
    clinic.save(folder / "pathology.csv", "id,code\n1,a\n")
    assert "pathology.csv" in files.read(folder).warnings["files_not_read"]


@pytest.mark.parametrize(("resources", "expected"), RECORDS.values(), ids=RECORDS)
def test_each_event_counts_once(claims_model, files, resources, expected):
    body = bundle(patient(), *resources)
    assert count(claims_model, body) == (expected, "")
    assert read(files, a=[patient(), *resources]) == ({"1": expected}, {})
    account = clinic.score_bundle(claims_model, body).counted
    assert account["resources_counted"] + sum(account["resources_not_counted"].values()) == sum(
        each["resourceType"] not in ("Medication", "Substance") for each in resources
    )


@pytest.mark.parametrize(
    ("resources", "words"),
    [
        ([order("Medication/bag"), mixture("bag", "Medication/absent")], "absent Medication"),
        ([resource("Procedure", "p", reasonCode=[concept(ASTHMA)])], "only as the `reasonCode`"),
        ([condition(recordedDate="2001"), visit("a", ASTHMA)], "outside the window"),
    ],
)
def test_a_code_that_is_left_out_is_a_warning(trained, resources, words):
    counts, warnings = count(trained("fhir"), bundle(patient(), *resources))
    assert (counts, words in warnings) == ({}, True)


@pytest.fixture(scope="module")
def older_model(trained):
    return with_rules(trained("fhir"), version=1)


@pytest.mark.parametrize(
    ("resources", "is_lost"),
    [
        ([claim(EOB, "a", ASTHMA, day=EARLIER)], True),
        ([visit("a", ASTHMA)], True),
        ([order("#bag", contained=[mixture("bag", "#m"), drug("m", DRUG)])], True),
        ([claim(EOB, "a", DEPRESSION, "SNOMED:5"), visit("a", DEPRESSION)], False),
        ([claim(EOB, "a", day="soon"), claim(EOB, "b", patient=to("Patient/2"))], False),
    ],
)
def test_an_older_model_keeps_its_counts_and_warns_of_a_loss(
    older_model, tmp_path, resources, is_lost
):
    resources = [patient(), condition(code=DEPRESSION), *resources]
    counts, warnings = count(older_model, bundle(*resources))
    assert (counts, "Train it again" in warnings) == ({DEPRESSION: 1}, is_lost)
    patients = clinic.save(tmp_path / "p.csv", f"mrn,index_date\n1,{DAY}\n")
    scores, notes = clinic.scored(older_model, CohortFiles(export(tmp_path, a=resources), patients))
    assert (scores["1"][0], scores["1"][1]["utilization"]) == ({DEPRESSION: 1}, 1)
    assert ("uncounted_resources" in notes, "unknown_persons" in notes) == (is_lost, False)


def as_claims(person):
    yield clinic.resources(person)[0]
    for day, codes in person.visits.items():
        name, fields = (
            f"{person.id}-{day}",
            {"day": str(day), "patient": to(f"Patient/{person.id}")},
        )
        diagnoses = [code for code in codes if code in clinic.ICD]
        fields["item"] = [item(code) for code in codes if code not in clinic.ICD]
        yield claim("Claim", name, *diagnoses, **fields)
        yield claim(EOB, name, *diagnoses, claim=to(f"Claim/{name}"), **fields)


def test_a_model_from_claims_scores_an_export_a_bundle_and_counts_alike(tmp_path):
    def as_files(persons, folder):
        lines = [line for person in persons for line in as_claims(person)]
        return CohortFiles(export(folder, a=lines), clinic.labels(persons, folder / "p.csv"))

    config = TrainingConfig(
        anchors=[ASTHMA],
        covariates=["age", "female"],
        log_covariates=["utilization"],
        rank=2,
        max_em_steps=0,
        **clinic.WINDOW,
    )
    stored = train_model(
        as_files(clinic.people(80, seed=1), tmp_path / "a"), config, threads=1
    ).to_bytes()
    model, persons = PhenotypeModel.from_bytes(stored), clinic.people(5, seed=2)
    scores, _ = clinic.scored(model, as_files(persons, tmp_path / "b"))
    for person in persons:
        once_a_day = replace(
            person, visits={day: set(codes) for day, codes in person.visits.items()}
        )
        counts, covariates, gamma = scores[str(person.id)]
        assert (counts, covariates) == once_a_day.expected()
        from_bundle = clinic.score_bundle(model, bundle(*as_claims(person)))
        (from_counts,) = model.score_patients([Patient(counts, covariates)])
        assert (from_bundle.gamma, from_counts.gamma) == pytest.approx((gamma, gamma), abs=1e-6)
