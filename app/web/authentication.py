"""Identify the caller from a bearer credential. A known key needs no database read."""

import math
from typing import Any

from fastapi import Request

from app.service.errors import DATABASE
from app.service.operation_arguments import Caller
from app.service.refreshing_cache import Snapshot
from app.store import Database, keys
from app.web.http_errors import unauthenticated
from app.web.tokens import Tokens

KEY_REFRESH_SECONDS = 1.0
MAX_KEY_AGE_SECONDS = 4.0  # the longest that a revoked key can still work


class Authenticator:
    def __init__(self, database: Database) -> None:
        settings = database.settings
        self._database = database
        self._keys = Snapshot(
            self._read_keys,
            DATABASE,
            timeout=settings.database_timeout_seconds,
            every=KEY_REFRESH_SECONDS,
            # With SCORE_AUDIT=log, the cached keys keep working during a database outage.
            max_age=math.inf if settings.audit == "log" else MAX_KEY_AGE_SECONDS,
        )
        self._tokens = Tokens(settings, settings.jwt_jwks_url) if settings.jwt_jwks_url else None
        self.snapshots: list[Snapshot[Any]] = [self._keys]
        if self._tokens:
            self.snapshots.append(self._tokens.key_set)

    async def from_header(self, authorization: str) -> Caller:
        scheme, _, credential = authorization.partition(" ")
        credential = credential.strip()
        if scheme.lower() != "bearer" or not credential:
            raise unauthenticated("Send the header Authorization: Bearer <API key or JWT>.")
        if credential.startswith(keys.KEY_PREFIX):
            return await self.from_key_hash(keys.hash_key(credential))
        if self._tokens is None:
            raise unauthenticated("The credential is not an API key, and JWTs are not configured.")
        return await self._tokens.caller(credential)

    async def from_key_hash(self, key_hash: str) -> Caller:
        caller = (await self._keys.get()).get(key_hash)
        if caller is None:  # the key may have just been created
            caller = (await self._keys.refresh()).get(key_hash)
        if caller is None:
            raise unauthenticated("The API key is unknown or revoked.")
        return caller

    def _read_keys(self) -> dict[str, Caller]:
        with self._database.read() as connection:
            active = keys.active(connection)
        return {key_hash: Caller(key.name, (key.role,)) for key_hash, key in active.items()}


def get_authenticator(request: Request) -> Authenticator:
    return request.app.state.authenticator
