"""Small FHIR inputs that could cost far more than their size."""

import pytest

from score_ehr.errors import CohortError, LimitError
from score_ehr.sources.fhir.records import Successors
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.fhir_records import (
    ASTHMA,
    bundle,
    condition,
    count,
    patient,
    resource,
    to,
)


def test_a_chain_of_replacements_is_walked_once():
    class Counted(int):
        look_ups = 0

        def __hash__(self):
            Counted.look_ups += 1
            return int(self)

    chain, successors = list(map(Counted, range(1000))), Successors()
    for old, new in zip(chain, chain[1:] + chain[:1], strict=True):
        successors.replace(old, new)
    assert set(map(successors.last, chain)) == {999}
    assert Counted.look_ups < 20 * len(chain)


def test_a_long_chain_of_merged_patients_is_one_person(trained):
    chain = [
        patient(str(number), link=[{"type": "replaced-by", "other": to(f"Patient/{number + 1}")}])
        for number in range(3000)
    ]
    counted = trained("fhir").patient_from_bundle(bundle(*chain, condition()))
    assert (counted.patient_id, counted.counts) == ("2999", {ASTHMA: 1})


@pytest.mark.parametrize("value", ["{}", "[]", '{"":{}}'])
def test_a_line_of_empty_values_is_refused(files, tmp_path, value):
    line = '{"resourceType":"Bundle","entry":[' + ",".join([value] * 200_000) + "]}"
    error = files.refusal(clinic.save(tmp_path / "a.ndjson.gz", line))
    assert (type(error), "too many JSON values" in error.message) == (LimitError, True)


def test_blank_lines_keep_their_numbers(files):
    lines = '{"resourceType":"Patient","id":"1"}' + "\n \n" * 50_000 + "{"
    assert files.refusal(lines).row == 100_001


LARGE_MIXTURE = [
    {
        "resourceType": "Medication",
        "id": "m",
        "ingredient": [{"itemReference": to("Medication/m")}] * 400,
    },
    *(
        resource("MedicationRequest", str(n), medicationReference=to("Medication/m"))
        for n in range(400)
    ),
]


@pytest.mark.parametrize(
    ("resources", "cause"),
    [
        (LARGE_MIXTURE, "ingredients in all"),
        ([condition() | {"code": clinic.concept(*[ASTHMA] * 1001)}], "codings"),
        ([(f"https://{'a' * 3000}.example/Condition/c", condition())], "characters"),
    ],
)
def test_an_element_that_many_resources_can_share_has_a_limit(trained, resources, cause):
    with pytest.raises(CohortError, match=cause):
        count(trained("fhir"), bundle(patient(), *resources))
