"""Signing in with a key, and out."""

from datetime import timedelta

from fastapi import Request, Response

from app.console.access import Submitted, console_router, may_use_console
from app.console.cookies import set_cookie, token_of
from app.console.rendering import SIGN_IN, SIGN_OUT, address, page, redirect
from app.service.errors import Outage
from app.store import keys, sessions
from app.web.authentication import access_of
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.problems import Problem, as_problem

LIFETIME = timedelta(hours=8)

router = console_router()


@router.get(SIGN_IN)
async def ask_for_a_key(request: Request, next: str = "") -> Response:
    return page(request, "sign_in", next=next)


@router.post(SIGN_IN)
async def sign_in(request: Request, services: CurrentServices, fields: Submitted) -> Response:
    key_hash, wanted = keys.hash_key(fields.get("key", "").strip()), fields.get("next", "")
    try:
        caller = may_use_console(await access_of(request).from_key_hash(key_hash))
    except (Problem, Outage) as error:
        problem = as_problem(error)
        return page(request, "sign_in", status=problem.status_code, problem=problem, next=wanted)
    token = await services.write(sessions.start, key_hash, LIFETIME, actor=caller.name)
    # `next` is appended to the console's own address, so it cannot lead to another host.
    response = redirect(request, wanted if wanted.startswith("/") else "")
    set_cookie(request, response, token, address(request))
    return response


@router.post(SIGN_OUT)
async def sign_out(request: Request, services: CurrentServices, caller: CurrentCaller) -> Response:
    await services.write(sessions.end, token_of(request), actor=caller.name)
    response = redirect(request, SIGN_IN)
    set_cookie(request, response, "", address(request))
    return response
