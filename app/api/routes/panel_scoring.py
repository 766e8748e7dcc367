"""Score one patient, or one FHIR Bundle, for many models."""

from dataclasses import replace
from typing import Any
from uuid import uuid4

from fastapi import APIRouter, Request, Response

from app.api.schemas import fhir
from app.api.schemas.panel_scoring import (
    REQUEST,
    RESPONSES,
    PanelQuery,
    PanelRequest,
    PanelResponse,
)
from app.service.panel_scoring import ModelResult, score_for_models
from app.web.access_policies import FHIR_MEDIA_TYPE, FHIR_POLICY, is_sent_as_fhir
from app.web.dependencies import get_services
from app.web.http_errors import Problem, to_problem, validated
from app.web.json_bodies import json_response, read_any_json
from score_ehr.scoring.fhir_bundle import SharedBundle
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.risk_assessment import operation_outcome, risk_assessment

# The middleware calls this endpoint itself, so it takes the request and nothing else.
router = APIRouter(tags=["Scoring"])


@router.post(
    "/phenotype/panel", response_model=PanelResponse, responses=RESPONSES, openapi_extra=REQUEST
)
async def score_a_patient_for_many_models(request: Request) -> Response:
    """Score one patient for many models. One that cannot score the patient gets an `error`.

    The body may also be a FHIR Bundle. It takes the query parameters of `/phenotype/fhir`, with
    `models` for `model`, and returns a Bundle with a RiskAssessment or OperationOutcome for each.
    """
    content = await read_any_json(request)
    if is_sent_as_fhir(request) or (isinstance(content, dict) and "resourceType" in content):
        request.scope["policy"] = FHIR_POLICY
        return await _score_bundle(request, SharedBundle(content))
    if "models" in request.query_params:  # ignoring it would score every model
        raise Problem(422, "Give `models` in the body, unless it is a FHIR Bundle.", field="models")
    services, body = get_services(request), validated(PanelRequest, content)
    patient = body.patient(services.settings.max_codes)
    results = await score_for_models(
        services,
        request.user,
        await services.catalog.resolve_all(body.models, body.version),
        lambda _, covariates: replace(patient, covariates=covariates),
        patient.covariates,
        explain=body.explain,
        uncertainty=body.uncertainty,
        counted=body.counted,
    )
    entries = [_json_entry(result, patient.patient_id) for result in results]
    return json_response({"patient_id": patient.patient_id, "results": entries})


async def _score_bundle(request: Request, bundle: SharedBundle) -> Response:
    services = get_services(request)
    query, supplied = fhir.parse_query(request.query_params, PanelQuery)
    results = await score_for_models(
        services,
        request.user,
        await services.catalog.resolve_all(query.models, query.version),
        lambda model, covariates: model.patient_from_bundle(
            bundle, index_date=query.index_date, covariates=covariates, time_zone=query.time_zone
        ),
        supplied,
    )
    entries = [
        {"fullUrl": uuid4().urn, "resource": _resource(result, query.counted)} for result in results
    ]
    response = {"resourceType": "Bundle", "type": "collection", "entry": entries}
    return json_response(response, FHIR_MEDIA_TYPE)


def _json_entry(result: ModelResult, patient_id: str | None) -> dict[str, Any]:
    head = {"patient_id": patient_id, "model": result.model, "version": result.version}
    if isinstance(result.outcome, PatientScore):
        return head | result.outcome.to_dict()
    return head | {"error": to_problem(result.outcome).document()}


def _resource(result: ModelResult, counted: bool) -> dict[str, Any]:
    if isinstance(result.outcome, PatientScore):
        return risk_assessment(
            result.outcome, model=result.model, version=result.version, counted=counted
        )
    problem = to_problem(result.outcome)
    message = f"Model {result.model}, version {result.version}: {problem.detail}"
    return operation_outcome(message, status=problem.status_code, field=problem.field)
