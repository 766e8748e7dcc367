"""Score one patient, a batch, or a FHIR Bundle."""

from typing import Any

from fastapi import APIRouter, Request, Response

from app.api.openapi import json_body
from app.api.schemas import fhir
from app.api.schemas.scoring import (
    EXAMPLE_CHOICE,
    EXAMPLE_PATIENT,
    BatchRequest,
    BatchResponse,
    PhenotypeRequest,
    PhenotypeResponse,
)
from app.service import scoring
from app.web.access_policies import FHIR_MEDIA_TYPE
from app.web.dependencies import get_services
from app.web.http_errors import Problem, to_problem, validated
from app.web.json_bodies import json_response, read_json
from app.web.patient_schema import PatientRecord
from app.web.request_bodies import parse_json, read_body
from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.risk_assessment import risk_assessment

# The middleware calls these endpoints itself, so each takes the request and nothing else.
router = APIRouter(tags=["Scoring"])


@router.post(
    "/phenotype",
    response_model=PhenotypeResponse,
    openapi_extra=json_body(PhenotypeRequest, EXAMPLE_CHOICE | EXAMPLE_PATIENT),
)
async def score_a_patient(request: Request) -> Response:
    services = get_services(request)
    body = await read_json(request, PhenotypeRequest)
    served = await services.catalog.served(body.model, body.version)
    score = await scoring.score_one(
        services,
        request.user,
        served,
        body.patient(services.settings.max_codes),
        explain=body.explain,
        uncertainty=body.uncertainty,
        counted=body.counted,
    )
    head = {"patient_id": score.patient_id, "model": served.name, "version": served.version}
    return json_response(head | score.to_dict())


@router.post(
    "/phenotype/batch",
    response_model=BatchResponse,
    openapi_extra=json_body(BatchRequest, EXAMPLE_CHOICE | {"patients": [EXAMPLE_PATIENT]}),
)
async def score_a_batch(request: Request) -> Response:
    """Score several patients. An invalid one gets an `error`, and the others are still scored."""
    services = get_services(request)
    body = await read_json(request, BatchRequest)
    scoring.check_batch_size(services, len(body.patients), "patients", explain=body.explain)
    served = await services.catalog.served(body.model, body.version)
    max_codes = services.settings.max_codes
    parsed = await services.run_batch(
        lambda: [_patient(entry, max_codes) for entry in body.patients]
    )
    scores = await scoring.score_all(
        services,
        request.user,
        served,
        [patient for patient in parsed if isinstance(patient, Patient)],
        explain=body.explain,
        uncertainty=body.uncertainty,
        counted=body.counted,
    )

    def build_response() -> Response:
        in_order = iter(scores)
        outcomes = (next(in_order) if isinstance(item, Patient) else item for item in parsed)
        results = list(map(_result, body.patients, outcomes))
        return json_response({"model": served.name, "version": served.version, "results": results})

    return await services.run_batch(build_response)


@router.post(
    "/phenotype/fhir", response_class=Response, responses=fhir.RESPONSES, openapi_extra=fhir.REQUEST
)
async def score_a_fhir_bundle(request: Request) -> Response:
    """Score one patient's FHIR R4 Bundle. Returns a RiskAssessment, or an OperationOutcome.

    Age, sex and utilization come from the Bundle. Give any other covariate as the query parameter
    `covariate.NAME`.
    """
    services = get_services(request)
    query, covariates = fhir.parse_query(request.query_params, fhir.BundleQuery)
    served = await services.catalog.served(query.model, query.version)
    body = await read_body(request)

    def count_events() -> Patient:
        bundle = parse_json(body, services.settings.max_json_depth)
        return served.model.patient_from_bundle(
            bundle, index_date=query.index_date, covariates=covariates, time_zone=query.time_zone
        )

    patient = await services.run_batch(count_events)
    score = await scoring.score_one(services, request.user, served, patient)
    assessment = risk_assessment(
        score, model=served.name, version=served.version, counted=query.counted
    )
    return json_response(assessment, FHIR_MEDIA_TYPE)


def _patient(entry: Any, max_codes: int) -> Patient | Problem:
    try:
        return validated(PatientRecord, entry).patient(max_codes)
    except Problem as problem:
        return problem


def _result(entry: Any, outcome: PatientScore | Exception) -> dict[str, Any]:
    if isinstance(outcome, PatientScore):
        return outcome.to_dict()
    sent_id = entry.get("patient_id") if isinstance(entry, dict) else None
    patient_id = str(sent_id) if type(sent_id) in (str, int) else None
    return {"patient_id": patient_id, "error": to_problem(outcome).document()}
