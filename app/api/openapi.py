"""The OpenAPI document, and a page for it that loads nothing from another host."""

from collections.abc import Collection, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel

from app.api.schemas.errors import ProblemDocument
from app.web.access_policies import FHIR_MEDIA_TYPE, allow_anonymous, policy_for
from app.web.http_errors import MEDIA_TYPE
from app.web.uploaded_options import option_parts

TITLE = "score-ehr"
DESCRIPTION = """\
Predicts phenotypes from the counts of codes in a patient's health record.

Press **Authorize** and paste an API key or a JWT. The examples run unchanged against the
simulated `heart-failure` model of `score-ehr demo`.
"""
PARTS = {
    "cohort": "A wide or long table, or a zip of raw tables or of OMOP, MEDS or FHIR files.",
    "patients": "Labels, covariates and index dates; or the charts that `/sample` drew.",
    "charts": "Reviewed charts in the format of `/sample`, if they are not in `patients`.",
    "embeddings": "Pre-trained embeddings of the codes.",
    "code_names": "A table with a column of codes and a column of their names.",
    "code_map": "A table that maps the codes that callers send to the model's codes.",
    "sources": "How to read each raw table, as TOML or JSON. Send either this or "
    "`config.sources`, which takes a JSON object or TOML text.",
    "anchors_file": "A list of codes, as text, CSV or xlsx. They are added to `config.anchors`.",
    "phenotypes": "A table that defines the phenotypes of a panel, as CSV or xlsx. Send either "
    "this or `config.phenotypes`.",
    "worksheet": "A round's worksheet with its answers, as CSV or xlsx.",
    "model": "The file of a model or a panel, from an export or from `score-ehr fit`.",
}
_COMPONENT = "#/components/schemas/{model}"


def json_body(schema: type[BaseModel], example: Mapping[str, Any]) -> dict[str, Any]:
    """Return the OpenAPI description of a JSON body that the route reads itself."""
    content = {"application/json": {"schema": _reference(schema), "example": example}}
    return {"requestBody": {"required": True, "content": content}}


def form_body(
    parts: Collection[str], config: type[BaseModel] | None = None, example: str = "{}"
) -> dict[str, Any]:
    fields: dict[str, Any] = {
        part: {"type": "string", "format": "binary", "description": PARTS[part]}
        for part in (*parts, *option_parts(parts, config))
    }
    if config is not None:
        fields["config"] = {
            "type": "string",
            "description": f"JSON text. For its fields, see {config.__name__} under Schemas.",
            # With the standard contentMediaType, the page would ask for a file instead of text.
            "x-json-schema": _reference(config),
            "examples": [example],
        }
    form = {"type": "object", "properties": fields, "additionalProperties": False}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": form}}}}


def file_response(description: str, *media_types: str) -> dict[int | str, dict[str, Any]]:
    content = {
        media_type: {"schema": {"type": "string", "format": "binary"}} for media_type in media_types
    }
    return {200: {"description": description, "content": content}}


def publish(app: FastAPI, prefix: str) -> None:
    document = cache(lambda: _document(app, prefix))
    app.openapi = document  # type: ignore[method-assign]

    @app.get("/openapi.json", include_in_schema=False)
    def specification() -> Response:
        return JSONResponse(document())

    @app.get("/docs", include_in_schema=False)
    def page() -> Response:
        return get_swagger_ui_html(
            openapi_url=f"{prefix}/openapi.json",
            title=f"{TITLE} API",
            swagger_js_url=f"{prefix}/docs/assets/swagger-ui-bundle.js",
            swagger_css_url=f"{prefix}/docs/assets/swagger-ui.css",
            swagger_favicon_url="data:,",
            # By default, the page requests a badge from an external validator.
            swagger_ui_parameters={"validatorUrl": None},
        )

    app.mount("/docs/assets", StaticFiles(packages=[("fastapi_offline", "static")]))


def _reference(schema: type[BaseModel]) -> dict[str, Any]:
    """Return a schema reference that carries its definitions, for `_move_definitions` to move."""
    definition = schema.model_json_schema(ref_template=_COMPONENT)
    definitions = definition.pop("$defs", {}) | {schema.__name__: definition}
    return {"$ref": _COMPONENT.format(model=schema.__name__), "$defs": definitions}


def _move_definitions(node: Any, components: dict[str, Any]) -> None:
    if isinstance(node, dict):
        components.update(node.pop("$defs", {}))
        for child in node.values():
            _move_definitions(child, components)


def _document(app: FastAPI, prefix: str) -> dict[str, Any]:
    document = get_openapi(
        title=TITLE,
        version=version("score-ehr"),
        description=DESCRIPTION,
        routes=app.routes,
        servers=[{"url": prefix}] if prefix else None,
    )
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["summary"] = operation["summary"].capitalize().replace("fhir", "FHIR")
            _describe_access_and_errors(path, operation)
    components = document["components"]
    components["securitySchemes"] = {"bearer": {"type": "http", "scheme": "bearer"}}
    for unused in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(unused, None)
    _move_definitions(document["paths"], components["schemas"])
    return document


def _describe_access_and_errors(path: str, operation: dict[str, Any]) -> None:
    is_public = policy_for(path).identify is allow_anonymous
    operation["security"] = [] if is_public else [{"bearer": []}]
    responses = operation["responses"]
    responses.pop("422", None)  # FastAPI's own format, which is never sent
    media_types = responses.get("200", {}).get("content", {}).keys()
    content = {}
    if media_types != {FHIR_MEDIA_TYPE}:
        content[MEDIA_TYPE] = {"schema": _reference(ProblemDocument)}
    if FHIR_MEDIA_TYPE in media_types:
        content[FHIR_MEDIA_TYPE] = {"schema": {"type": "object", "required": ["issue"]}}
    if not is_public:
        responses["4XX"] = {
            "description": "The request was rejected. The response gives the reason.",
            "content": content,
        }
    responses["503"] = {"description": "Temporarily unavailable.", "content": content}
