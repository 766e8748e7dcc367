"""The FHIR route's query parameters and OpenAPI description. The library parses the Bundle."""

from datetime import date
from typing import Any

from starlette.datastructures import QueryParams

from app.api.schemas.scoring import ModelChoice
from app.service.operation_arguments import StrictModel
from app.web.access_policies import FHIR_MEDIA_TYPE
from app.web.http_errors import Problem, Schema, validated
from app.web.parameters import EXAMPLE_MODEL
from score_ehr.options import TimeZone

COVARIATE_PREFIX = "covariate."


class BundleOptions(StrictModel, strict=False):
    index_date: date | None = None
    time_zone: TimeZone | None = None
    counted: bool = False


class BundleQuery(BundleOptions, ModelChoice, strict=False):
    pass


def parse_query(query: QueryParams, schema: type[Schema]) -> tuple[Schema, dict[str, str | None]]:
    """Return the options and the covariates. A covariate with an empty value is imputed."""
    for name in query:
        if len(set(query.getlist(name))) > 1:
            raise Problem(422, f"{name!r} is given twice, with different values.", field=name)
    covariates = {
        name.removeprefix(COVARIATE_PREFIX): value or None
        for name, value in query.items()
        if name.startswith(COVARIATE_PREFIX)
    }
    options = {name: query[name] for name in query if not name.startswith(COVARIATE_PREFIX)}
    return validated(schema, options), covariates


def _parameter(name: str, description: str, example: str, **schema: str) -> dict[str, Any]:
    return {
        "name": name,
        "in": "query",
        "description": description,
        "schema": {"type": "string", "examples": [example], **schema},
    }


def _resource(resource_type: str) -> dict[str, Any]:
    properties = {"resourceType": {"const": resource_type}}
    return {"type": "object", "required": ["resourceType"], "properties": properties}


_FUROSEMIDE = {"system": "http://www.nlm.nih.gov/research/umls/rxnorm", "code": "4603"}
_EXAMPLE_RESOURCES = [
    {"resourceType": "Patient", "id": "p1", "gender": "female", "birthDate": "1953-04-02"},
    {
        "resourceType": "MedicationRequest",
        "status": "active",
        "intent": "order",
        "subject": {"reference": "Patient/p1"},
        "medicationCodeableConcept": {"coding": [_FUROSEMIDE]},
        "authoredOn": "2024-05-17",
    },
]
EXAMPLE_BUNDLE = {
    "resourceType": "Bundle",
    "type": "collection",
    "entry": [{"resource": resource} for resource in _EXAMPLE_RESOURCES],
}
BUNDLE_CONTENT = {"schema": _resource("Bundle"), "example": EXAMPLE_BUNDLE}

REQUEST = {
    "parameters": [
        _parameter("model", "Optional if there is only one model.", EXAMPLE_MODEL),
        _parameter(
            "version", "A version number or an alias. Defaults to production.", "production"
        ),
        _parameter(
            "index_date",
            "The index date, which determines the age and the window.",
            "2024-06-01",
            format="date",
        ),
        _parameter(
            "time_zone", "The hospital's time zone, if the model has none.", "America/Chicago"
        ),
        _parameter("counted", "Whether to add each count and covariate that was used.", "false"),
    ],
    "requestBody": {
        "required": True,
        "content": {FHIR_MEDIA_TYPE: BUNDLE_CONTENT},
    },
}
RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "The probability is a percentage, as FHIR R4 requires.",
        "content": {FHIR_MEDIA_TYPE: {"schema": _resource("RiskAssessment")}},
    }
}
