"""The console's one cookie, and the form token that is derived from it.

The cookie is a random token. The database says which key, if any, signed in with it.
"""

import hmac

from fastapi import Request, Response

COOKIE = "score_console"


def token_of(request: Request) -> str:
    return request.cookies.get(COOKIE, "")


def form_token(token: str) -> str:
    """Another site can neither read the cookie nor work this out without it."""
    return hmac.new(token.encode(errors="replace"), b"form", "sha256").hexdigest()


def set_cookie(request: Request, response: Response, token: str, path: str) -> None:
    """It lasts until the browser closes. An empty token removes it."""
    # Behind a gateway that ends TLS, the browser's own word for the scheme is the surest.
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(
        COOKIE,
        token,
        max_age=None if token else 0,
        path=path,
        secure=secure,
        httponly=True,
        # Not strict: a link to a model card must work from an e-mail. Changes are all POSTs.
        samesite="lax",
    )
