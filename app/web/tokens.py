"""The gateway's JSON Web Tokens, checked against the keys it publishes."""

import json
import math
import time
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jwt

from app.service.cache import Snapshot
from app.service.requests import Caller
from app.settings import Settings
from app.web.problems import Problem
from app.web.roles import unauthenticated

REFRESH_SECONDS = 60.0
# However many tokens name unknown keys, the gateway is asked no more often than this.
FETCH_PAUSE_SECONDS = 1.0
FETCH_TIMEOUT_SECONDS = 3.0
MAX_KEY_SET_BYTES = 2**20
CLOCK_SKEW_SECONDS = 5
MAX_REMEMBERED_TOKENS = 1024
MAX_SUBJECT_LENGTH = 255

_REFUSALS: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidAudienceError: "is meant for another audience",
    jwt.InvalidIssuerError: "comes from another issuer",
    jwt.MissingRequiredClaimError: "lacks one of the claims iss, aud, exp and sub",
}


@dataclass
class KeySet:
    """Checked tokens are remembered here, so that they are forgotten when the keys are reread."""

    keys: list[dict[str, Any]]
    checked: dict[str, tuple[Caller, float]] = field(default_factory=dict)

    def candidates(self, key_id: str | None, algorithm: str) -> list[jwt.PyJWK]:
        usable = []
        for key in self.keys:
            named = key_id is None or key.get("kid") == key_id
            if named and key.get("use", "sig") == "sig" and key.get("alg", algorithm) == algorithm:
                with suppress(jwt.PyJWTError, ValueError, TypeError):  # a key of another type
                    usable.append(jwt.PyJWK(key, algorithm))
        return usable


class Tokens:
    def __init__(self, settings: Settings, location: str) -> None:
        self._settings = settings
        self.key_set = Snapshot(
            lambda: _read_key_set(location),
            "The gateway's key set",
            every=REFRESH_SECONDS,
            max_age=math.inf,
            timeout=FETCH_PAUSE_SECONDS + FETCH_TIMEOUT_SECONDS,
            pause=FETCH_PAUSE_SECONDS,
        )

    async def caller(self, token: str) -> Caller:
        try:
            header = jwt.get_unverified_header(token)
        except jwt.PyJWTError:
            raise unauthenticated("The credential is neither an API key nor a JWT.") from None
        algorithm = header.get("alg")
        if algorithm not in self._settings.jwt_algorithms:
            raise unauthenticated("The token is not signed with an allowed algorithm.")

        key_set = await self.key_set.get()
        caller, expires = key_set.checked.get(token, (None, 0.0))
        if caller and time.time() < expires:
            return caller
        claims = self._verified_claims(token, key_set.candidates(header.get("kid"), algorithm))
        if claims is None:  # the gateway may have rotated its keys
            key_set = await self.key_set.refresh()
            claims = self._verified_claims(token, key_set.candidates(header.get("kid"), algorithm))
        if claims is None:
            raise unauthenticated("The token is not signed by a key of the gateway.")

        caller = self._named_by(claims)
        if len(key_set.checked) < MAX_REMEMBERED_TOKENS:
            key_set.checked[token] = caller, int(claims["exp"])
        return caller

    def _verified_claims(self, token: str, keys: list[jwt.PyJWK]) -> dict[str, Any] | None:
        """None if none of the keys signed the token."""
        for key in keys:
            try:
                return jwt.decode(
                    token,
                    key,
                    algorithms=self._settings.jwt_algorithms,
                    audience=self._settings.jwt_audience,
                    issuer=self._settings.jwt_issuer,
                    leeway=CLOCK_SKEW_SECONDS,
                    options={"require": ["iss", "aud", "exp", "sub"]},
                )
            except (jwt.InvalidSignatureError, jwt.InvalidKeyError):
                continue
            except jwt.PyJWTError as error:
                reason = _REFUSALS.get(type(error), "is malformed")
                raise unauthenticated(f"The token {reason}.") from None
        return None

    def _named_by(self, claims: dict[str, Any]) -> Caller:
        if not 0 < len(claims["sub"]) <= MAX_SUBJECT_LENGTH:
            raise unauthenticated(f"The token's sub must be 1 to {MAX_SUBJECT_LENGTH} characters.")
        name, settings = f"jwt:{claims['sub']}", self._settings
        roles = _roles(claims, settings.jwt_role_claim)
        if settings.jwt_admin_role in roles:
            return Caller(name, "admin")
        if settings.jwt_scorer_role in roles:
            return Caller(name, "scorer")
        raise Problem(403, f"The token's {settings.jwt_role_claim} claim grants no role here.")


def _roles(claims: dict[str, Any], claim: str) -> list[Any]:
    """A claim's name may hold dots itself (a URL), or be a path into nested claims."""
    value: Any = claims
    for step in [claim] if claim in claims else claim.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    if isinstance(value, str):
        # Only OAuth scopes are a list within one string: "not admin" is no admin's group.
        return value.split() if claim in ("scope", "scp") else [value]
    return value if isinstance(value, list) else []


def _read_key_set(location: str) -> KeySet:
    if "://" in location:
        with urllib.request.urlopen(location, timeout=FETCH_TIMEOUT_SECONDS) as response:
            text = response.read(MAX_KEY_SET_BYTES)
    else:
        text = Path(location).read_bytes()
    return KeySet([key for key in json.loads(text)["keys"] if isinstance(key, dict)])
