"""For each URL prefix, how to identify the caller and how to format an error."""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from fastapi import FastAPI, Request, Response

from app.service.operation_arguments import Caller
from app.store.keys import REVIEWING_ROLES, Role
from app.web.authentication import get_authenticator
from app.web.http_errors import MEDIA_TYPE, Problem
from app.web.urls import is_under
from score_ehr.scoring.risk_assessment import operation_outcome

FHIR_MEDIA_TYPE = "application/fhir+json"


Identify = Callable[[Request], Awaitable[Caller | None]]


def bearer_with(*roles: Role) -> Identify:
    async def identify(request: Request) -> Caller:
        caller = await get_authenticator(request).from_header(
            request.headers.get("authorization", "")
        )
        if not caller.has_any(roles):
            raise Problem(403, f"{caller.describe_roles()} may not make this request.")
        return caller

    return identify


_ADMIN_OR_SCORER = bearer_with("admin", "scorer")


async def allow_anonymous(request: Request) -> None:
    return None


def problem_document(request: Request, problem: Problem) -> Response:
    return _error_response(problem, problem.document(), MEDIA_TYPE)


def _inference_error(request: Request, problem: Problem) -> Response:
    return _error_response(problem, problem.document() | {"error": problem.detail}, MEDIA_TYPE)


def _fhir_error(request: Request, problem: Problem) -> Response:
    outcome = operation_outcome(problem.detail, status=problem.status_code, field=problem.field)
    return _error_response(problem, outcome, FHIR_MEDIA_TYPE)


def is_sent_as_fhir(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith(FHIR_MEDIA_TYPE)


def _error_like_request(request: Request, problem: Problem) -> Response:
    return (_fhir_error if is_sent_as_fhir(request) else problem_document)(request, problem)


def _error_response(problem: Problem, content: dict[str, Any], media_type: str) -> Response:
    return Response(json.dumps(content), problem.status_code, problem.headers, media_type)


@dataclass(frozen=True)
class PathPolicy:
    """The authentication and error format of the paths under `prefix`.

    `identify` runs before routing and must not read the body. It raises a `Problem` to reject the
    request, and its result becomes `request.user`.
    """

    prefix: str
    identify: Identify = _ADMIN_OR_SCORER
    render: Callable[[Request, Problem], Response] = problem_document


FHIR_POLICY = PathPolicy("/phenotype/fhir", render=_fhir_error)
# The first matching policy applies.
STANDARD_POLICIES = (
    PathPolicy("/health", identify=allow_anonymous),
    PathPolicy("/docs", identify=allow_anonymous),
    PathPolicy("/openapi.json", identify=allow_anonymous),
    PathPolicy("/metrics", identify=bearer_with("admin", "metrics")),
    PathPolicy("/reviews", identify=bearer_with(*REVIEWING_ROLES)),
    PathPolicy("/v2/health", identify=allow_anonymous, render=_inference_error),
    PathPolicy("/v2", render=_inference_error),
    FHIR_POLICY,
    PathPolicy("/phenotype/panel", render=_error_like_request),
)
DEFAULT_POLICY = PathPolicy("")


def add_policy(app: FastAPI, policy: PathPolicy) -> None:
    app.state.access_policies = (policy, *app.state.access_policies)


def policy_for(path: str, policies: tuple[PathPolicy, ...] = STANDARD_POLICIES) -> PathPolicy:
    for policy in policies:
        if is_under(path, policy.prefix):
            return policy
    return DEFAULT_POLICY
