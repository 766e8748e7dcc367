"""The steps of every request: request id, authentication, limits, logging and metrics."""

import logging
import random
import re
import time
from collections.abc import Iterable
from http import HTTPMethod

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.logs import request_id
from app.service.shared_resources import Services
from app.web.access_policies import policy_for
from app.web.http_errors import RETRY_SOON, Problem, to_problem
from app.web.request_bodies import LimitedBody
from app.web.urls import is_under

_REQUEST_ID = re.compile(r"[A-Za-z0-9._:=-]{1,128}")
_METHODS = frozenset(HTTPMethod)

log = logging.getLogger("app.api")


class RequestMiddleware:
    """Plain ASGI middleware.

    It calls the endpoints of `direct` itself, because FastAPI's routing and dependency resolution
    cost about as much as scoring a patient.
    """

    def __init__(self, app: ASGIApp, services: Services, direct: Iterable[APIRouter]) -> None:
        self._app = app
        self._direct = {
            (method, services.settings.path_prefix + route.path): route
            for router in direct
            for route in router.routes
            if isinstance(route, APIRoute)
            for method in route.methods or ()
        }
        self._settings = services.settings
        self._metrics = services.metrics
        self._in_flight = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await self._serve(Request(scope), receive, send)

    async def _serve(self, request: Request, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        scope = request.scope
        sent_id = request.headers.get("x-request-id", "")
        identifier = sent_id if _REQUEST_ID.fullmatch(sent_id) else random.randbytes(16).hex()
        previous = request_id.set(identifier)
        status = 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = _with_standard_headers(message["headers"], identifier)
            await send(message)

        scope["user"] = None
        scope["policy"] = policy_for(
            self._path_within_prefix(scope), request.app.state.access_policies
        )
        try:
            await self._admit(request, receive, send_with_headers)
        except Exception as error:
            response = await error_response(request, error)
            if not status:  # if the response has begun, the server drops the connection
                await response(scope, receive, send_with_headers)
        finally:
            self._log_and_measure(scope, status, time.perf_counter() - started)
            request_id.reset(previous)

    async def _admit(self, request: Request, receive: Receive, send: Send) -> None:
        scope, settings = request.scope, self._settings
        scope["user"] = await scope["policy"].identify(request)
        declared = int(request.headers.get("content-length", 0))
        body = scope["body"] = LimitedBody(receive, declared, settings.max_body_bytes)
        # Unauthenticated requests use no slot, so they cannot crowd out callers, and health probes
        # always get through.
        slots = 0 if scope["user"] is None else 1
        if self._in_flight + slots > settings.max_in_flight:
            detail = (
                f"The server is at its limit of {settings.max_in_flight} concurrent requests "
                "(SCORE_MAX_IN_FLIGHT)."
            )
            raise Problem(429, detail, headers=RETRY_SOON)
        self._in_flight += slots
        try:
            await self._dispatch(scope, body, send)
        finally:
            self._in_flight -= slots

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        if route := self._direct.get((scope["method"], scope["path"])):
            scope["route"] = route
            response = await route.endpoint(Request(scope, receive))
            await response(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _path_within_prefix(self, scope: Scope) -> str:
        """Return the path without the prefix, and make sure that `scope["path"]` includes it.

        Some gateways strip the prefix, and others pass it on.
        """
        prefix = scope["root_path"] = self._settings.path_prefix
        if not is_under(scope["path"], prefix):
            scope["path"] = prefix + scope["path"]
        return scope["path"][len(prefix) :]

    def _log_and_measure(self, scope: Scope, status: int, seconds: float) -> None:
        # Record only the route's template, because a path or query may contain a patient's id.
        route = getattr(scope.get("route"), "path", "unrouted")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        self._metrics.observe_request(method, route, status, seconds)
        caller, client = scope["user"], scope.get("client")
        is_quiet = caller is None and 0 < status < 400
        log.log(
            logging.DEBUG if is_quiet else logging.INFO,
            "request",
            extra={
                "method": method,
                "route": route,
                "status": status,
                "milliseconds": round(seconds * 1000, 2),
                "actor": caller and caller.name,
                "client": client and client[0],
            },
        )


async def error_response(request: Request, error: Exception) -> Response:
    problem = to_problem(error)
    if problem.status_code == 500:
        log.error("request failed", exc_info=error)
    return request.scope["policy"].render(request, problem)


def _with_standard_headers(
    headers: list[tuple[bytes, bytes]], identifier: str
) -> list[tuple[bytes, bytes]]:
    added = [(b"x-request-id", identifier.encode()), (b"x-content-type-options", b"nosniff")]
    if b"cache-control" not in dict(headers):
        added.append((b"cache-control", b"no-store"))
    return [*headers, *added]
