"""Verify the gateway's JSON Web Tokens against the keys that it publishes."""

import json
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jwt

from app.service.operation_arguments import Caller
from app.service.refreshing_cache import Snapshot
from app.settings import Settings
from app.store.keys import Role
from app.web.http_errors import Problem, unauthenticated

REFRESH_SECONDS = 60.0
# The minimum time between fetches of the key set, however many tokens name unknown keys.
FETCH_PAUSE_SECONDS = 1.0
FETCH_TIMEOUT_SECONDS = 3.0
MAX_KEY_SET_BYTES = 2**20
CLOCK_SKEW_SECONDS = 5
MAX_CACHED_TOKENS = 1024
MAX_SUBJECT_LENGTH = 255

# Token types, as declared in the header's typ, Keycloak's typ claim or Cognito's token_use claim.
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

_REJECTION_REASONS: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidAudienceError: "is meant for another audience",
    jwt.InvalidIssuerError: "comes from another issuer",
    jwt.MissingRequiredClaimError: "lacks one of the claims iss, aud, exp and sub",
}


@dataclass
class KeySet:
    """The gateway's keys, and a cache of verified tokens that is dropped on each refresh."""

    keys: list[dict[str, Any]]
    verified: dict[str, tuple[Caller, float]] = field(default_factory=dict)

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
            # Without this limit, anyone who can block the fetch could keep a withdrawn key in use.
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
        caller, expires = key_set.verified.get(token, (None, 0.0))
        if caller and time.time() < expires:
            return caller
        claims = self._verified_claims(token, key_set.candidates(header.get("kid"), algorithm))
        if claims is None:  # the gateway may have rotated its keys
            key_set = await self.key_set.refresh()
            claims = self._verified_claims(token, key_set.candidates(header.get("kid"), algorithm))
        if claims is None:
            raise unauthenticated("The token is not signed by a key of the gateway.")

        _require_access_token(header, claims, self._settings.jwt_type)
        caller = self._caller_from_claims(claims)
        if len(key_set.verified) < MAX_CACHED_TOKENS:
            key_set.verified[token] = caller, int(claims["exp"])
        return caller

    def _verified_claims(self, token: str, keys: list[jwt.PyJWK]) -> dict[str, Any] | None:
        """Return the token's claims, or None if none of the keys signed it."""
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
                reason = _REJECTION_REASONS.get(type(error), "is malformed")
                raise unauthenticated(f"The token {reason}.") from None
        return None

    def _caller_from_claims(self, claims: dict[str, Any]) -> Caller:
        if not 0 < len(claims["sub"]) <= MAX_SUBJECT_LENGTH:
            raise unauthenticated(f"The token's sub must be 1 to {MAX_SUBJECT_LENGTH} characters.")
        name, settings = f"jwt:{claims['sub']}", self._settings
        roles = _roles(claims, settings.jwt_role_claim)
        role_names: dict[Role, str] = {
            "admin": settings.jwt_admin_role,
            "scorer": settings.jwt_scorer_role,
            "reviewer": settings.jwt_reviewer_role,
            "metrics": settings.jwt_metrics_role,
        }
        if granted := tuple(role for role, value in role_names.items() if value in roles):
            return Caller(name, granted)
        raise Problem(403, f"The token's {settings.jwt_role_claim} claim has no known role.")


def _require_access_token(
    header: dict[str, Any], claims: dict[str, Any], required: str | None
) -> None:
    """Reject other token types. The gateway signs browsers' ID tokens with the same keys."""
    kind = _media_type(header.get("typ"))
    if required and kind != _media_type(required):
        raise unauthenticated(f"The token's typ is not {required} (SCORE_JWT_TYPE).")
    declared_types = {kind, _media_type(claims.get("typ")), _media_type(claims.get("token_use"))}
    has_id_claims = not claims.keys().isdisjoint(_ID_TOKEN_CLAIMS)
    if declared_types & _OTHER_TOKENS or (has_id_claims and not declared_types & _ACCESS_TOKENS):
        raise unauthenticated(
            "The token is an ID token or another type that is not an access token."
        )


def _media_type(value: object) -> str:
    return str(value).lower().removeprefix("application/")


def _roles(claims: dict[str, Any], setting: str) -> list[Any]:
    """Return the role names in all of the claims that the setting lists."""
    roles = []
    for claim in [setting] if setting in claims else map(str.strip, setting.split(",")):
        for value in _claim_values(claims, claim):
            if isinstance(value, str):
                # Split only OAuth scopes on spaces. A group named "not admin" must not grant the
                # admin role.
                value = value.split() if claim in ("scope", "scp") else [value]
            roles += value if isinstance(value, list) else []
    return roles


def _claim_values(claims: Any, path: str) -> Iterator[Any]:
    """Yield the values at a dotted path in the claims.

    A dot can separate nested claims, or be part of a name such as a URL or a client id.
    """
    for name, value in claims.items() if isinstance(claims, dict) else ():
        if path == name:
            yield value
        elif path.startswith(f"{name}."):
            yield from _claim_values(value, path[len(name) + 1 :])


def _read_key_set(location: str) -> KeySet:
    if "://" in location:
        with urllib.request.urlopen(location, timeout=FETCH_TIMEOUT_SECONDS) as response:
            text = response.read(MAX_KEY_SET_BYTES)
    else:
        text = Path(location).read_bytes()
    return KeySet([key for key in json.loads(text)["keys"] if isinstance(key, dict)])
