import copy

import pytest
from fhir.resources.R4B.operationoutcome import OperationOutcome
from fhir.resources.R4B.riskassessment import RiskAssessment

from app.api.schemas.fhir import EXAMPLE_BUNDLE
from tests.app.api.support import ok


def post(service, bundle=EXAMPLE_BUNDLE, query="index_date=2024-06-01", **options):
    answer = service.admin.post(f"/phenotype/fhir?{query}", json=bundle, **options)
    assert answer.headers["content-type"] == "application/fhir+json"
    return answer


def test_a_bundle_gets_the_gamma_of_its_counts_as_a_percentage(service):
    bundle = copy.deepcopy(EXAMPLE_BUNDLE)
    bundle["entry"] += [bundle["entry"][1]] * 2
    answer = post(service, bundle, "version=2&covariate.age=60&covariate.utilization=4")
    assessment = RiskAssessment.model_validate(ok(answer))
    covariates = {"age": 60, "female": 1, "utilization": 4}
    counted = ok(service.score(version=2, counts={"RXNORM:4603": 3}, covariates=covariates))
    percentage = float(assessment.prediction[0].probabilityDecimal)
    assert percentage == pytest.approx(100 * counted["gamma"], abs=1e-4)
    (entry,) = service.audit(request_id=answer.headers["X-Request-ID"])
    assert (entry["action"], entry["patient_id"], entry["version"]) == ("score", "p1", 2)


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"bundle": {"resourceType": "Patient"}}, 422, "Bundle"),
        ({"query": "index_date=yesterday"}, 422, "index_date"),
        ({"query": "time_zone=Mars/Olympus"}, 422, "time_zone"),
        ({"query": "covariate.age=6&covariate.age=60"}, 422, "twice"),
        ({"query": "age=60"}, 422, "age"),
        ({"query": "model=asthma"}, 404, "asthma"),
        ({"headers": {"Authorization": ""}}, 401, "Bearer"),
    ],
)
def test_a_refusal_is_an_operation_outcome(service, options, status, words):
    outcome = OperationOutcome.model_validate(ok(post(service, **options), status))
    assert words in outcome.issue[0].diagnostics
