"""The console's one cookie, and the form token that is derived from it.

The cookie holds a random token. The database records which key, if any, signed in with it.
"""

import hmac

from fastapi import Request, Response

COOKIE = "score_console"


def session_token(request: Request) -> str:
    return request.cookies.get(COOKIE, "")


def form_token(token: str) -> str:
    """Derive the CSRF token. Another site cannot compute it, because it cannot read the cookie."""
    return hmac.new(token.encode(errors="replace"), b"form", "sha256").hexdigest()


def set_cookie(request: Request, response: Response, token: str, path: str) -> None:
    """Set a cookie that lasts until the browser closes. An empty token removes the cookie."""
    # Behind a gateway that terminates TLS, only the Origin header may show that HTTPS is in use.
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(
        COOKIE,
        token,
        max_age=None if token else 0,
        path=path,
        secure=secure,
        httponly=True,
        # "lax" lets a link in an e-mail open a model card. It is safe: every change is a POST.
        samesite="lax",
    )
