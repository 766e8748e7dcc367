"""Identify the console's user, and check their role."""

import re

from fastapi import Request

from app.console.cookies import session_token
from app.service.operation_arguments import Caller
from app.store import sessions
from app.store.keys import KEY_PREFIX, REVIEWING_ROLES
from app.web.authentication import get_authenticator
from app.web.dependencies import get_services
from app.web.http_errors import Problem, unauthenticated


async def require_admin_or_reviewer(request: Request) -> Caller:
    """Identify the user by the gateway's JWT if there is one, or else by the session cookie."""
    services, authenticator = get_services(request), get_authenticator(request)
    authorization = request.headers.get("authorization", "")
    if services.settings.jwt_issuer and re.match(rf"(?i)bearer +(?!{KEY_PREFIX})\S", authorization):
        return check_console_role(await authenticator.from_header(authorization))
    token = session_token(request)
    key_hash = await services.read(sessions.find_key_hash, token) if token else None
    if key_hash is None:
        raise unauthenticated("Sign in to use the console.")
    return check_console_role(await authenticator.from_key_hash(key_hash))


async def require_admin(request: Request) -> Caller:
    # The user is stored before the role is checked, so that the error page shows their menu.
    caller = request.scope["user"] = await require_admin_or_reviewer(request)
    if not caller.is_admin:
        raise Problem(403, "This page needs the admin role. Reviewers can open only their charts.")
    return caller


def check_console_role(caller: Caller) -> Caller:
    if not caller.has_any(REVIEWING_ROLES):
        raise Problem(
            403,
            f"{caller.describe_roles()} may not sign in. The console needs the admin role or the "
            "reviewer role.",
        )
    return caller
