"""The console's routes, which limit a form's size and reject cross-site request forgery."""

import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from starlette.datastructures import FormData
from starlette.exceptions import HTTPException

from app.console.cookies import form_token, session_token
from app.console.rendering import ROOT
from app.web.admin_routes import Handler
from app.web.cohort_archives import MAX_COHORT_FILES
from app.web.http_errors import Problem
from app.web.uploads import COHORT_PARTS, allow_upload

MAX_SIGN_IN_BYTES = 16 * 1024
# The training form has about 20 controls for each raw table.
MAX_FIELDS = 10_000
STALE_FORM = (
    "This form has expired, or did not come from the console. Nothing was changed. "
    "Make sure that cookies are allowed, reload the page, and submit the form again."
)

Fields = dict[str, str]


class _ConsoleRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handler = super().get_route_handler()

        async def check_form_origin(request: Request) -> Response:
            if request.method == "GET":
                return await handler(request)
            # SameSite is not enough: another host in the same domain can set our cookie.
            site = request.headers.get("sec-fetch-site", "same-origin")
            if site != "same-origin" or not session_token(request):
                raise Problem(403, STALE_FORM)
            if request.user is None:
                request.scope["body"].limit = MAX_SIGN_IN_BYTES
            else:
                allow_upload(request)
            async with _read_form(request) as form:
                submitted_token = str(form.get("form_token")).encode(errors="replace")
                if not hmac.compare_digest(
                    submitted_token, form_token(session_token(request)).encode()
                ):
                    raise Problem(403, STALE_FORM)
                return await handler(request)

        return check_form_origin


@asynccontextmanager
async def _read_form(request: Request) -> AsyncIterator[FormData]:
    # A browser also sends a part for each file input that was left empty.
    max_files = MAX_COHORT_FILES + len(COHORT_PARTS)
    try:
        form = await request.form(max_files=max_files, max_fields=MAX_FIELDS)
    except HTTPException as error:
        if error.detail.startswith("Too many files"):
            detail = f"There are more than {MAX_COHORT_FILES} files. Upload them as one zip."
            raise Problem(413, detail, field="cohort") from None
        raise
    try:
        yield form
    finally:
        await form.close()


def console_router() -> APIRouter:
    return APIRouter(prefix=ROOT, route_class=_ConsoleRoute, include_in_schema=False)


async def _fields(request: Request) -> Fields:
    form = await request.form()
    return {name: value for name, value in form.items() if isinstance(value, str)}


Submitted = Annotated[Fields, Depends(_fields)]
