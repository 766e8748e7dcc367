"""Read JSON requests and write JSON responses, for routes that read their own body."""

from typing import Any

import pydantic_core
from fastapi import Request, Response

from app.web.dependencies import get_services
from app.web.http_errors import Schema, validated
from app.web.request_bodies import parse_json, read_body

# Parsing a body of this size blocks the event loop for less than a millisecond.
INLINE_BYTES = 64 * 1024


async def read_json(request: Request, schema: type[Schema]) -> Schema:
    services = get_services(request)
    body = await read_body(request)

    def parse() -> Schema:
        return validated(schema, parse_json(body, services.settings.max_json_depth))

    return parse() if len(body) <= INLINE_BYTES else await services.run_batch(parse)


def json_response(content: Any, media_type: str = "application/json") -> Response:
    return Response(pydantic_core.to_json(content), media_type=media_type)
