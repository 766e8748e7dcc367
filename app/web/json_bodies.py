"""Read JSON requests and write JSON responses, for routes that read their own body."""

from collections.abc import Callable
from typing import Any, TypeVar

import pydantic_core
from fastapi import Request, Response

from app.web.dependencies import get_services
from app.web.http_errors import Schema, validated
from app.web.request_bodies import parse_json, read_body

# Parsing a body of this size blocks the event loop for less than a millisecond.
INLINE_BYTES = 64 * 1024

T = TypeVar("T")


async def read_json(request: Request, schema: type[Schema]) -> Schema:
    return await _read(request, lambda content: validated(schema, content))


async def read_any_json(request: Request) -> Any:
    return await _read(request, lambda content: content)


async def _read(request: Request, convert: Callable[[Any], T]) -> T:
    services = get_services(request)
    body = await read_body(request)

    def parse() -> T:
        return convert(parse_json(body, services.settings.max_json_depth))

    return parse() if len(body) <= INLINE_BYTES else await services.run_batch(parse)


def json_response(content: Any, media_type: str = "application/json") -> Response:
    return Response(pydantic_core.to_json(content), media_type=media_type)
