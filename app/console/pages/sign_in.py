"""The pages for signing in with a key and for signing out."""

from datetime import timedelta

from fastapi import Request, Response

from app.console.authentication import check_console_role
from app.console.cookies import session_token, set_cookie
from app.console.form_protection import Submitted, console_router
from app.console.forms import form_error
from app.console.rendering import SIGN_IN, SIGN_OUT, console_url, page, redirect
from app.service.errors import Outage
from app.store import keys, sessions
from app.web.authentication import get_authenticator
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.http_errors import Problem

LIFETIME = timedelta(hours=8)

router = console_router()


@router.get(SIGN_IN)
async def sign_in_form(request: Request, next: str = "") -> Response:
    return page(request, "sign_in", next=next)


@router.post(SIGN_IN)
async def sign_in(request: Request, services: CurrentServices, fields: Submitted) -> Response:
    key_hash, next_path = keys.hash_key(fields.get("key", "").strip()), fields.get("next", "")
    try:
        caller = check_console_role(await get_authenticator(request).from_key_hash(key_hash))
    except (Problem, Outage) as error:
        return page(request, "sign_in", next=next_path, **form_error(error))
    token = await services.write(sessions.start, key_hash, LIFETIME, actor=caller.name)
    # `next` is appended to the console's own URL, so it cannot lead to another host.
    response = redirect(request, next_path if next_path.startswith("/") else "")
    set_cookie(request, response, token, console_url(request))
    return response


@router.post(SIGN_OUT)
async def sign_out(request: Request, services: CurrentServices, caller: CurrentCaller) -> Response:
    await services.write(sessions.end, session_token(request), actor=caller.name)
    response = redirect(request, SIGN_IN)
    set_cookie(request, response, "", console_url(request))
    return response
