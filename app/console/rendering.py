"""Templates into responses, under a policy that allows nothing inline and nothing from outside."""

from functools import partial
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.console import wording
from app.console.cookies import form_token, token_of
from app.logs import request_id
from app.web.payloads import link
from app.web.problems import Problem

ROOT = "/console"
SIGN_IN = "/sign-in"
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
_templates.filters |= wording.FILTERS


def address(request: Request, path: str = "", **query: Any) -> str:
    """Of a console page, as the browser must ask for it."""
    given = {name: value for name, value in query.items() if value is not None}
    return link(request, ROOT + path) + (f"?{urlencode(given)}" if given else "")


def page(request: Request, template: str, *, status: int = 200, **values: Any) -> Response:
    common = {
        "url": partial(address, request),
        "user": request.user,
        "form_token": form_token(token_of(request)),
        "problem": None,
    }
    html = _templates.get_template(f"{template}.html").render(common | values)
    return HTMLResponse(html.encode(errors="replace"), status, HEADERS)


def redirect(request: Request, path: str = "", **query: Any) -> Response:
    return RedirectResponse(address(request, path, **query), 303)


def error_page(request: Request, problem: Problem) -> Response:
    if problem.status_code == 401 and "text/html" in request.headers.get("accept", ""):
        wanted = request.scope["path"].removeprefix(address(request))
        if query := request.url.query:
            wanted += f"?{query}"
        return redirect(
            request, SIGN_IN, next=wanted if wanted and request.method == "GET" else None
        )
    response = page(
        request, "error", status=problem.status_code, problem=problem, request_id=request_id.get()
    )
    response.headers.update(problem.headers or {})
    return response
