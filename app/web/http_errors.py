"""Errors as RFC 9457 problem documents that name the field, row or column at fault."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, TypeVar

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app import store
from app.logs import request_id
from app.service import errors as service
from score_ehr.errors import CohortError, LimitError
from score_ehr.table_mapping import FROM_REMOTE_CALLER

MEDIA_TYPE = "application/problem+json"
MAX_LISTED_ERRORS = 20
MAX_FIELDS = 100
RETRY_SOON = {"Retry-After": "1"}

_STATUSES = {
    service.InvalidRequest: 422,
    service.RequestTooLarge: 413,
    service.UnknownModel: 404,
    service.UnreadableVersion: 503,
    service.InternalFailure: 500,
}

Schema = TypeVar("Schema", bound=BaseModel)


class Problem(HTTPException):
    """An error for the caller. Its text may quote the request, so it is never logged."""

    def __init__(
        self,
        status: int,
        detail: str,
        *,
        field: str | None = None,
        row: int | None = None,
        column: str | None = None,
        errors: list[dict[str, str]] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(status, detail, headers)
        self.field = field
        self.row = row
        self.column = column
        self.errors = errors

    def document(self) -> dict[str, Any]:
        members = {
            "type": "about:blank",
            "title": HTTPStatus(self.status_code).phrase,
            "status": self.status_code,
            "detail": self.detail,
            "field": self.field,
            "row": self.row,
            "column": self.column,
            "errors": self.errors,
            "request_id": request_id.get(),
        }
        return {name: value for name, value in members.items() if value is not None}


def unauthenticated(detail: str) -> Problem:
    return Problem(401, detail, field="Authorization", headers={"WWW-Authenticate": "Bearer"})


def to_problem(error: Exception) -> Problem:
    """Convert an exception to an error for the caller. An unexpected one is a generic 500."""
    match error:
        case Problem():
            return error
        case service.Outage():
            return Problem(503, error.message, headers=RETRY_SOON)
        case service.OperationError():
            return Problem(_STATUSES[type(error)], error.message, field=error.field, row=error.row)
        case CohortError():
            status = 413 if isinstance(error, LimitError) else 422
            return Problem(
                status, error.message, field=error.field, row=error.row, column=error.column
            )
        case RequestValidationError():
            # The first part of the location only says "query", "path" or "header".
            return _validation_problem(
                [{**item, "loc": item["loc"][1:]} for item in error.errors()], None
            )
        case store.NotFound():
            return Problem(404, str(error))
        case store.Conflict():
            return Problem(409, str(error))
        case store.QueueFull():
            return Problem(429, str(error), headers={"Retry-After": "30"})
        case store.Unavailable():
            return to_problem(service.Outage(service.DATABASE))
        case store.SchemaMismatch():
            return Problem(503, str(error))
        case HTTPException():
            return Problem(error.status_code, error.detail, headers=error.headers)
        case ClientDisconnect():
            return Problem(400, "The connection closed before the request was complete.")
    return Problem(500, service.INTERNAL_ERROR)


def validated(schema: type[Schema], value: Any, *, within: str | None = None) -> Schema:
    """Parse `value` as `schema`, or raise a 422 that names each bad field, prefixed by `within`."""
    if isinstance(value, dict) and len(value) > MAX_FIELDS:  # pydantic would list every one
        field = within or "body"
        raise Problem(422, f"{field} has {len(value):,} fields, most of them unknown.", field=field)
    try:
        return schema.model_validate(value, context=FROM_REMOTE_CALLER)
    except ValidationError as error:
        raise _validation_problem(
            error.errors(include_url=False, include_input=False), within
        ) from None


def _validation_problem(errors: Sequence[Mapping[str, Any]], within: str | None) -> Problem:
    listed = [
        {"field": _field_name(error["loc"], within), "detail": _error_message(error)}
        for error in errors[:MAX_LISTED_ERRORS]
    ]
    detail = "; ".join(f"{error['field']}: {error['detail']}" for error in listed)
    return Problem(422, detail, field=listed[0]["field"], errors=listed)


def _field_name(location: Sequence[str | int], within: str | None) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in location)
    return ((within or "") + "".join(steps)).removeprefix(".") or "body"


def _error_message(error: Mapping[str, Any]) -> str:
    if error["type"] == "extra_forbidden":
        return "There is no such field"
    if error["type"] in ("model_type", "dict_type"):
        return "Input should be a JSON object"
    return error["msg"].removeprefix("Value error, ")
