"""Which patient a FHIR resource is about, and which resources are versions of one another."""

import pytest

from score_ehr.errors import CohortError
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.fhir_records import (
    ASTHMA,
    DAY,
    DEPRESSION,
    bundle,
    condition,
    count,
    patient,
    read,
    resource,
    to,
)

HERE, THERE = "https://here.example/fhir", "https://there.example/fhir"
MRN = {"system": "http://here.example/mrn", "value": "77"}
KNOWN = (f"{HERE}/Patient/1", patient(identifier=[MRN]))


@pytest.fixture
def model(trained):
    return trained("fhir")


@pytest.mark.parametrize(
    "subject",
    [
        {"identifier": MRN},
        {"identifier": {"value": "77"}},
        to("Patient?identifier=http://here.example/mrn|77"),
        to(f"{HERE}/Patient?identifier=http%3A%2F%2Fhere.example%2Fmrn%7C77"),
        to("Patient?identifier=77"),
        to("Patient?_id=1"),
        to("http://HERE.example/fhir/Patient/1/_history/4"),
        to("#inner"),
    ],
)
def test_each_way_to_name_the_patient_counts(model, files, subject):
    body = bundle(KNOWN, condition(subject=subject, contained=[patient("inner", identifier=[MRN])]))
    assert count(model, body) == ({ASTHMA: 1}, "")
    assert read(files, a=[body]) == ({"1": {ASTHMA: 1}}, {})


@pytest.mark.parametrize(
    "stranger",
    [
        condition(subject={"identifier": MRN | {"value": "78"}}),
        condition(subject={"identifier": MRN | {"system": "urn:another"}}),
        condition(subject=to("Patient?identifier=http://here.example/mrn|78")),
        condition(subject=to(f"{HERE}/Patient?name=Smith")),
        condition(subject=to(f"{THERE}/Patient/1")),
        condition(subject="Patient/2"),
        condition(subject=to("#donor"), contained=[patient("donor")]),
        (f"{THERE}/Condition/c", condition()),
    ],
)
def test_a_resource_of_another_patient_never_counts(model, files, stranger):
    body = bundle(KNOWN, condition("own", DEPRESSION), stranger)
    with pytest.raises(CohortError, match="not the Bundle's Patient"):
        count(model, body)
    counts, warnings = read(files, a=[body])
    assert (counts, list(warnings)) == ({"1": {DEPRESSION: 1}}, ["unknown_persons"])


def test_a_resource_about_a_group_is_skipped(model):
    group = condition(subject={"type": "Group", "identifier": MRN})
    assert count(model, bundle(KNOWN, group)) == ({}, "")


def test_merged_patients_may_share_an_identifier(model):
    old = patient("0", identifier=[MRN], link=[{"type": "replaced-by", "other": to("Patient/1")}])
    assert count(model, bundle(KNOWN, old, condition(subject={"identifier": MRN}))) == (
        {ASTHMA: 1},
        "",
    )


def version(version_id, updated, status):
    return condition(status=status, meta={"versionId": version_id, "lastUpdated": updated})


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("older", "newer"), [("entered-in-error", "confirmed"), ("confirmed", "entered-in-error")]
)
def test_the_version_that_was_updated_last_counts(model, files, older, newer, step):
    versions = [
        version("f9", "2023-09-16T12:00:00+09:00", older),
        version("0a", "2023-09-16T04:00:00.5Z", newer),
    ][::step]
    expected = {DEPRESSION: 1} | ({ASTHMA: 1} if newer == "confirmed" else {})
    resources = [patient(), condition("other", DEPRESSION), *versions]
    assert count(model, bundle(*resources)) == (expected, "")
    assert read(files, a=resources) == ({"1": expected}, {})


def test_versions_in_no_known_order_cause_a_warning_and_a_retraction_wins(model):
    versions = [version("9", None, "confirmed"), version("2", None, "entered-in-error")]
    counts, warnings = count(model, bundle(patient(), *versions))
    assert (counts, "meta.lastUpdated" in warnings) == ({}, True)
    assert count(model, bundle(patient(), *versions, type="history")) == ({ASTHMA: 1}, "")
    assert count(model, bundle(patient(), versions[0], version("2", None, "confirmed"))) == (
        {ASTHMA: 1},
        "",
    )


@pytest.mark.parametrize(("deleted_on", "expected"), [("01", {ASTHMA: 1}), ("03", {})])
def test_a_resource_that_was_made_again_after_its_deletion_counts(model, deleted_on, expected):
    deletion = bundle(
        {"request": {"method": "DELETE", "url": "Condition/c"}},
        meta={"lastUpdated": f"2023-10-{deleted_on}T00:00:00Z"},
    )
    kept = (f"{HERE}/Condition/c", version("1", "2023-10-02T00:00:00Z", "confirmed"))
    assert count(model, bundle(KNOWN, kept, deletion)) == (expected, "")


def test_a_newer_report_replaces_all_the_results_of_the_older(model):
    result = {"resourceType": "Observation", "code": clinic.concept(clinic.SYSTOLIC)}
    reports = [
        resource(
            "DiagnosticReport",
            "r",
            issued=DAY,
            contained=[result] * number,
            meta={"lastUpdated": updated},
        )
        for number, updated in [(3, "2023-10-01T00:00:00Z"), (1, "2023-10-02T00:00:00Z")]
    ]
    assert count(model, bundle(patient(), *reports)) == ({clinic.SYSTOLIC: 1}, "")


def test_a_resource_that_was_moved_counts_for_its_new_patient(files):
    def about(name, day):
        meta = {"lastUpdated": f"2023-10-0{day}T00:00:00Z"}
        return f"{HERE}/Condition/c", condition(subject=to(f"Patient/{name}"), meta=meta)

    body = bundle(patient("1"), patient("2"), about("2", 2), about("1", 1))
    assert read(files, a=[body]) == ({"1": {}, "2": {ASTHMA: 1}}, {})


@pytest.mark.parametrize(
    "urls", [("urn:uuid:a", "urn:uuid:b"), (f"{HERE}/Condition/c", f"{THERE}/Condition/c")]
)
def test_one_id_with_two_full_urls_is_two_resources(model, urls):
    same = condition(subject=to(KNOWN[0]))
    assert count(model, bundle(KNOWN, *((url, same) for url in urls * 2))) == ({ASTHMA: 2}, "")


def test_a_retraction_under_a_new_urn_is_a_warning(model):
    body = bundle(KNOWN, ("urn:uuid:a", condition()), ("urn:uuid:b", condition(status="refuted")))
    assert "retracted" in count(model, body)[1]


@pytest.mark.parametrize(
    "url", [None, "urn:uuid:{name}-{kind}", "urn:uuid:{kind}", "https://{name}.example/{kind}/{id}"]
)
def test_bundles_that_reuse_ids_keep_their_own_resources(files, url):
    def record(name, diagnosis, drug, day):
        own = {"subject": to(f"Patient/{name}")}
        resources = [
            patient(name),
            resource("Encounter", "1", period={"start": day}, **own),
            condition("1", diagnosis, recordedDate=None, encounter=to("Encounter/1"), **own),
            {"resourceType": "Medication", "id": "1", "code": clinic.concept(drug)},
            resource("MedicationRequest", "1", medicationReference=to("Medication/1"), **own),
        ]
        return bundle(
            *(
                (url and url.format(name=name, kind=r["resourceType"], id=r["id"]), r)
                for r in resources
            )
        )

    first, second = (
        record("a", ASTHMA, "RxNorm:1", DAY),
        record("b", DEPRESSION, "RxNorm:2", "2020"),
    )
    expected = {"a": {ASTHMA: 1, "RxNorm:1": 1}, "b": {DEPRESSION: 1, "RxNorm:2": 1}}
    assert read(files, a=[first], b=[second], again=[first, first]) == (expected, {})


@pytest.mark.parametrize(
    "namesake",
    [
        (f"{THERE}/Patient/1", patient()),
        ("urn:uuid:b", patient(birthDate="1955")),
        patient(gender="female"),
    ],
)
def test_two_people_with_one_id_are_refused(files, namesake):
    with pytest.raises(CohortError, match="Two different Patients"):
        read(files, a=[bundle(KNOWN, condition())], b=[bundle(namesake)])


def test_a_shared_identifier_shows_that_two_servers_mean_one_person(files):
    there = bundle((f"{THERE}/Patient/1", KNOWN[1]), (f"{THERE}/Condition/c", condition()))
    here = bundle(KNOWN, (f"{HERE}/Condition/c", condition()))
    assert read(files, a=[here], b=[there]) == ({"1": {ASTHMA: 2}}, {})


def test_the_resources_of_a_patient_without_an_id_are_a_warning(files):
    nameless = bundle(patient(None), condition(subject=None))
    assert list(read(files, a=[bundle(patient(), condition())], b=[nameless])[1]) == [
        "unknown_persons"
    ]


def listed(kind, name, count=None):
    return {"type": kind, "url": f"https://files.example/{name}.ndjson?signature=1", "count": count}


@pytest.mark.parametrize(
    ("manifest", "words"),
    [
        ({"output": [listed("Condition", "c1", 2), listed("Condition", "c2", 1)]}, None),
        ({"output": [listed("Condition", "renamed", 1), listed("Condition", "also", 2)]}, None),
        (
            {
                "output": [
                    listed("Condition", "c1"),
                    listed("Device", "d", 4),
                    listed("Procedure", "p", 0),
                ]
            },
            None,
        ),
        ({"output": [listed(None, "blocks", 4)]}, None),
        ({"output": [listed(None, "blocks", 5)]}, "1 output resources"),
        (
            {"output": [listed("Condition", "c1", 1), listed("Condition", "c2", 2)]},
            "1 Condition resources",
        ),
        ({"output": [listed("Condition", "renamed", 7)]}, "4 Condition resources"),
        (
            {"output": [listed("Condition", name) for name in ("c1", "c2", "c3")]},
            "1 of 3 Condition files",
        ),
        ({"output": [listed("Procedure", "p")]}, "1 of 1 Procedure files"),
        ({"error": [listed("OperationOutcome", "e")]}, "OperationOutcome files"),
        ({"error": [listed("OperationOutcome", "empty")]}, None),
        ({"output": [listed("Procedure", "empty")]}, "Procedure files"),
        ({"deleted": [listed(None, "d")]}, "Bundle files"),
        ({"link": [{"relation": "next"}]}, "one page"),
        ({"request": f"{HERE}/$export?_since=2023-01-01"}, "_since"),
    ],
)
def test_an_export_is_checked_against_its_manifest(files, manifest, words):
    usual = {"transactionTime": "2023-10-01T00:00:00Z", "output": [listed("Patient", "people", 1)]}
    counts, warnings = read(
        files,
        manifest=[usual | manifest],
        people=[patient()],
        empty=[],
        c1=[condition("a"), condition("b")],
        c2=[condition("c")],
    )
    assert counts == {"1": {ASTHMA: 3}}
    assert words in warnings["incomplete_export"] if words else not warnings
