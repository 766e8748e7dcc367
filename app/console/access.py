"""Who is signed in, and routes that take a form only from the console's own pages."""

import hmac
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute

from app.console.cookies import form_token, token_of
from app.console.rendering import ROOT
from app.service.requests import Caller
from app.store import sessions
from app.web.access import access_of
from app.web.dependencies import services_of
from app.web.problems import Problem
from app.web.roles import Handler, unauthenticated
from app.web.uploads import COHORT_PARTS, allow_upload

MAX_SIGN_IN_BYTES = 16 * 1024
STALE_FORM = (
    "This form is out of date, or did not come from the console. Nothing was changed. "
    "Load its page again, with cookies allowed, and send it once more."
)

Fields = dict[str, str]


async def signed_in(request: Request) -> Caller:
    services, token = services_of(request), token_of(request)
    key_hash = await services.read(sessions.key_hash_of, token) if token else None
    if key_hash is None:
        raise unauthenticated("Sign in to use the console.")
    return await admin_with(request, key_hash)


async def admin_with(request: Request, key_hash: str) -> Caller:
    caller = await access_of(request).from_key_hash(key_hash)
    if caller.role != "admin":
        raise Problem(403, "This key may not sign in. The console needs a key with the admin role.")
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
