"""The gateway's JSON Web Tokens, checked against the keys it publishes."""

import json
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jwt

from app.service.parameters import Caller
from app.service.snapshot import Snapshot
from app.settings import Settings
from app.store.keys import Role
from app.web.problems import Problem
from app.web.role_routers import unauthenticated

REFRESH_SECONDS = 60.0
# However many tokens name unknown keys, the gateway is asked no more often than this.
FETCH_PAUSE_SECONDS = 1.0
FETCH_TIMEOUT_SECONDS = 3.0
MAX_KEY_SET_BYTES = 2**20
CLOCK_SKEW_SECONDS = 5
MAX_REMEMBERED_TOKENS = 1024
MAX_SUBJECT_LENGTH = 255

# What a token calls itself, in its header's typ, Keycloak's typ or Cognito's token_use.
_ACCESS_TOKENS = {"at+jwt", "bearer", "access"}
_OTHER_TOKENS = {
    "id",
    "id_token",
    "id_token+jwt",
    "refresh",
    "offline",
    "logout",
    "logout+jwt",
    "secevent+jwt",
}
_ID_TOKEN_CLAIMS = ("nonce", "at_hash", "c_hash")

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
            every=min(REFRESH_SECONDS, settings.jwt_keys_max_age_seconds / 2),
            # Or whoever can block the key set could keep a withdrawn key in use.
            max_age=settings.jwt_keys_max_age_seconds,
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

        _require_access_token(header, claims, self._settings.jwt_type)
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
        granting: dict[Role, str] = {
            "admin": settings.jwt_admin_role,
            "scorer": settings.jwt_scorer_role,
            "reviewer": settings.jwt_reviewer_role,
            "metrics": settings.jwt_metrics_role,
        }
        for role, value in granting.items():
            if value in roles:
                return Caller(name, role)
        raise Problem(403, f"The token's {settings.jwt_role_claim} claim grants no role here.")


def _require_access_token(
    header: dict[str, Any], claims: dict[str, Any], required: str | None
) -> None:
    """The gateway signs ID tokens with the same keys, and hands them to browsers."""
    kind = _media_type(header.get("typ"))
    if required and kind != _media_type(required):
        raise unauthenticated(f"The token's typ is not {required} (SCORE_JWT_TYPE).")
    said = {kind, _media_type(claims.get("typ")), _media_type(claims.get("token_use"))}
    has_id_claims = not claims.keys().isdisjoint(_ID_TOKEN_CLAIMS)
    if said & _OTHER_TOKENS or (has_id_claims and not said & _ACCESS_TOKENS):
        raise unauthenticated("The token is an ID token or the like. Send an access token.")


def _media_type(value: object) -> str:
    return str(value).lower().removeprefix("application/")


def _roles(claims: dict[str, Any], setting: str) -> list[Any]:
    """From each of the claims that the setting lists."""
    roles = []
    for claim in [setting] if setting in claims else map(str.strip, setting.split(",")):
        for value in _values(claims, claim):
            if isinstance(value, str):
                # Only OAuth scopes are a list within one string: "not admin" is no admin's group.
                value = value.split() if claim in ("scope", "scp") else [value]
            roles += value if isinstance(value, list) else []
    return roles


def _values(claims: Any, path: str) -> Iterator[Any]:
    """A dot may lead into a nested claim, or be part of a name, as in a URL or a client's id."""
    for name, value in claims.items() if isinstance(claims, dict) else ():
        if path == name:
            yield value
        elif path.startswith(f"{name}."):
            yield from _values(value, path[len(name) + 1 :])


def _read_key_set(location: str) -> KeySet:
    if "://" in location:
        with urllib.request.urlopen(location, timeout=FETCH_TIMEOUT_SECONDS) as response:
            text = response.read(MAX_KEY_SET_BYTES)
    else:
        text = Path(location).read_bytes()
    return KeySet([key for key in json.loads(text)["keys"] if isinstance(key, dict)])
