"""The Open Inference Protocol (KServe v2) over REST, with Triton's binary tensor extension."""

import importlib.metadata
from collections.abc import Sequence
from typing import Annotated, Any

import pydantic_core
from fastapi import APIRouter, Depends, Request, Response

from app.api.inference import model_tensors, tensors
from app.api.openapi import json_body
from app.api.routes import health
from app.api.schemas.inference import (
    EXAMPLE_REQUEST,
    ColumnOrder,
    InferenceRequest,
    InferenceResponse,
    Live,
    ModelMetadata,
    ModelReady,
    Ready,
    ServerMetadata,
)
from app.logs import request_id
from app.service.loaded_versions import LoadedVersion
from app.service.scoring import check_batch_size, score_all
from app.service.shared_resources import Services
from app.store.registry import PRODUCTION
from app.web.dependencies import CurrentServices, get_services
from app.web.http_errors import Problem, validated
from app.web.json_bodies import json_response
from app.web.parameters import NameInPath, VersionInPath
from app.web.request_bodies import parse_json, read_body
from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore

JSON_LENGTH = "Inference-Header-Content-Length"

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])


@router.get("")
@router.get("/", include_in_schema=False)
async def server_metadata() -> ServerMetadata:
    version = importlib.metadata.version("score-ehr")
    return ServerMetadata(name="score-ehr", version=version, extensions=["binary_tensor_data"])


@router.get("/health/live")
async def server_live() -> Live:
    return Live(live=True)


@router.get("/health/ready")
async def server_ready(services: CurrentServices) -> Ready:
    await health.ready(services)
    return Ready(live=True, ready=True)


async def _production(name: NameInPath, services: CurrentServices) -> LoadedVersion:
    return await services.catalog.served(name, PRODUCTION)


async def _version(
    name: NameInPath, version: VersionInPath, services: CurrentServices
) -> LoadedVersion:
    return await services.catalog.served(name, version)


def _add_model_routes(path: str, version_dependency: Any) -> None:
    """Add a model's routes. The protocol has each with and without a version in the path."""

    @router.get(path)
    async def model_metadata(
        served: version_dependency, services: CurrentServices
    ) -> ModelMetadata:
        model = served.model
        versions = (await services.catalog.models.get())[served.name].versions
        return ModelMetadata(
            name=served.name,
            versions=[str(version) for version in versions],
            platform="score-ehr",
            inputs=model_tensors.required_inputs(model),
            outputs=model_tensors.outputs(model),
            parameters=ColumnOrder(
                codes=list(model.codes), covariates=model_tensors.covariate_names(model)
            ),
        )

    @router.get(f"{path}/ready")
    async def model_ready(served: version_dependency, services: CurrentServices) -> ModelReady:
        await health.ready(services)
        return ModelReady(name=served.name, ready=True)

    @router.post(
        f"{path}/infer",
        response_model=InferenceResponse,
        responses={200: {"content": {"application/octet-stream": {}}}},
        openapi_extra=json_body(InferenceRequest, EXAMPLE_REQUEST),
    )
    async def infer(served: version_dependency, request: Request) -> Response:
        """Inputs: `counts`, `covariates`, and optionally `codes` and `patient_id`."""
        return await _infer(request, served)


_add_model_routes("/models/{name}", Annotated[LoadedVersion, Depends(_production)])
_add_model_routes("/models/{name}/versions/{version}", Annotated[LoadedVersion, Depends(_version)])


async def _infer(request: Request, served: LoadedVersion) -> Response:
    services = get_services(request)
    body = await read_body(request)
    length = _json_length(request, len(body))
    inference_request, patients = await services.run_batch(_decode, services, served, body, length)
    binary_by_output = _requested_outputs(inference_request)
    results = await score_all(services, request.user, served, patients, all_or_none=True)
    scores = [result for result in results if isinstance(result, PatientScore)]
    return await services.run_batch(_encode, inference_request, binary_by_output, served, scores)


def _json_length(request: Request, body_length: int) -> int:
    header = request.headers.get(JSON_LENGTH, str(body_length))
    if not (header.isdecimal() and len(header) < 20 and int(header) <= body_length):
        raise Problem(
            422,
            f"{JSON_LENGTH} must be a number no larger than the body's length.",
            field=JSON_LENGTH,
        )
    return int(header)


def _decode(
    services: Services, served: LoadedVersion, body: bytes, length: int
) -> tuple[InferenceRequest, list[Patient]]:
    settings = services.settings
    inference_request = validated(
        InferenceRequest, parse_json(body[:length], settings.max_json_depth)
    )
    arrays = tensors.decode(inference_request.inputs, memoryview(body)[length:])
    check_batch_size(services, len(model_tensors.checked_counts(arrays)), "inputs.counts")
    return inference_request, model_tensors.patients(served.model, arrays, settings)


def _requested_outputs(inference_request: InferenceRequest) -> dict[str, bool]:
    """Map each requested output to whether it should be sent as binary."""
    by_default = bool(
        inference_request.parameters and inference_request.parameters.binary_data_output
    )
    binary_by_output = {}
    for output in inference_request.outputs or ():
        if output.name not in model_tensors.OUTPUTS:
            detail = f"The output {output.name!r} is not one of {', '.join(model_tensors.OUTPUTS)}."
            raise Problem(422, detail, field="outputs")
        binary = output.parameters.binary_data if output.parameters else None
        binary_by_output[output.name] = by_default if binary is None else binary
    return binary_by_output or dict.fromkeys(model_tensors.OUTPUTS, by_default)


def _encode(
    inference_request: InferenceRequest,
    binary_by_output: dict[str, bool],
    served: LoadedVersion,
    scores: Sequence[PatientScore],
) -> Response:
    encoded = [
        tensors.encode(
            name,
            model_tensors.OUTPUTS[name],
            model_tensors.output(served.model, name, scores),
            binary=binary,
        )
        for name, binary in binary_by_output.items()
    ]
    document = {
        "model_name": served.name,
        "model_version": str(served.version),
        "id": request_id.get() if inference_request.id is None else inference_request.id,
        "outputs": [tensor for tensor, _ in encoded],
    }
    if not any(binary_by_output.values()):
        return json_response(document)
    head = pydantic_core.to_json(document)
    return Response(
        b"".join([head, *(content for _, content in encoded)]),
        headers={JSON_LENGTH: str(len(head))},
        media_type="application/octet-stream",
    )
