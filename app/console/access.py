"""Who is signed in, and routes that take a form only from the console's own pages."""

import hmac
import re
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute

from app.console.cookies import form_token, token_of
from app.console.rendering import ROOT
from app.service.parameters import Caller
from app.store import sessions
from app.store.keys import KEY_PREFIX
from app.web.authentication import access_of
from app.web.dependencies import services_of
from app.web.problems import Problem
from app.web.role_routers import Handler, unauthenticated
from app.web.uploads import COHORT_PARTS, allow_upload

MAX_SIGN_IN_BYTES = 16 * 1024
STALE_FORM = (
    "This form is out of date, or did not come from the console. Nothing was changed. "
    "Load its page again, with cookies allowed, and send it once more."
)

Fields = dict[str, str]


async def admin_or_reviewer(request: Request) -> Caller:
    """By the gateway's token if it sends one, and else by the cookie of a sign-in."""
    services, access, token = services_of(request), access_of(request), token_of(request)
    authorization = request.headers.get("authorization", "")
    if services.settings.jwt_issuer and re.match(rf"(?i)bearer +(?!{KEY_PREFIX})\S", authorization):
        return may_use_console(await access.from_header(authorization))
    key_hash = await services.read(sessions.key_hash_of, token) if token else None
    if key_hash is None:
        raise unauthenticated("Sign in to use the console.")
    return may_use_console(await access.from_key_hash(key_hash))


async def admin(request: Request) -> Caller:
    caller = request.scope["user"] = await admin_or_reviewer(request)  # a refusal has their menu
    if caller.role != "admin":
        raise Problem(403, "A reviewer can open their own worklist, and nothing else.")
    return caller


def may_use_console(caller: Caller) -> Caller:
    if caller.role not in ("admin", "reviewer"):
        raise Problem(
            403,
            f"The {caller.role} role may not sign in. The console needs the admin role or the "
            "reviewer role.",
        )
    return caller


class _ConsoleRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handler = super().get_route_handler()

        async def from_our_pages(request: Request) -> Response:
            if request.method == "GET":
                return await handler(request)
            # A sibling host can plant a cookie, and SameSite does not count it as another site.
            site = request.headers.get("sec-fetch-site", "same-origin")
            if site != "same-origin" or not token_of(request):
                raise Problem(403, STALE_FORM)
            if request.user is None:
                request.scope["body"].limit = MAX_SIGN_IN_BYTES
            else:
                allow_upload(request)
            async with request.form(max_files=len(COHORT_PARTS)) as form:
                sent = str(form.get("form_token")).encode(errors="replace")
                if not hmac.compare_digest(sent, form_token(token_of(request)).encode()):
                    raise Problem(403, STALE_FORM)
                return await handler(request)

        return from_our_pages


def console_router() -> APIRouter:
    return APIRouter(prefix=ROOT, route_class=_ConsoleRoute, include_in_schema=False)


async def _fields(request: Request) -> Fields:
    form = await request.form()
    return {name: value for name, value in form.items() if isinstance(value, str)}


Submitted = Annotated[Fields, Depends(_fields)]
