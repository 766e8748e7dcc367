"""Render templates as responses whose security policy forbids inline and external content."""

import secrets
from functools import partial
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.console import formatting
from app.console.cookies import form_token, session_token, set_cookie
from app.logs import request_id
from app.web.http_errors import Problem
from app.web.urls import link

ROOT = "/console"
SIGN_IN, SIGN_OUT, REVIEWS = "/sign-in", "/sign-out", "/reviews"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",
}

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= formatting.FILTERS


def console_url(request: Request, path: str = "", **query: Any) -> str:
    """Return the URL of a console page, including any path prefix of the gateway."""
    parameters = {name: value for name, value in query.items() if value is not None}
    return link(request, ROOT + path) + (f"?{urlencode(parameters)}" if parameters else "")


def page(request: Request, template: str, *, status: int = 200, **values: Any) -> Response:
    # A form's CSRF token is derived from the cookie. A new cookie does not sign anyone in.
    token = session_token(request) or secrets.token_urlsafe()
    common = {
        "url": partial(console_url, request),
        "user": request.user,
        "form_token": form_token(token),
        "problem": None,
    }
    html = _templates.get_template(f"{template}.html").render(common | values)
    response = HTMLResponse(html.encode(errors="replace"), status, HEADERS)
    if not session_token(request) and status < 400:
        set_cookie(request, response, token, console_url(request))
    return response


def redirect(request: Request, path: str = "", **query: Any) -> Response:
    return RedirectResponse(console_url(request, path, **query), 303)


def error_page(request: Request, problem: Problem) -> Response:
    if problem.status_code == 401 and "text/html" in request.headers.get("accept", ""):
        next_path = request.scope["path"].removeprefix(console_url(request))
        if query := request.url.query:
            next_path += f"?{query}"
        return redirect(
            request, SIGN_IN, next=next_path if next_path and request.method == "GET" else None
        )
    if (
        request.user
        and not request.user.is_admin
        and request.scope["path"].rstrip("/") == console_url(request)
    ):
        return redirect(request, REVIEWS)
    response = page(
        request, "error", status=problem.status_code, problem=problem, request_id=request_id.get()
    )
    response.headers.update(problem.headers or {})
    return response
