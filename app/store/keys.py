"""API keys, which are random, shown only once, and stored as hashes."""

import hashlib
import re
import secrets
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import sqlalchemy as sa

from app.store.column_types import now
from app.store.errors import Conflict, NotFound, StoreError
from app.store.tables import api_keys

Role = Literal["admin", "scorer", "reviewer", "metrics"]

REVIEWING_ROLES: tuple[Role, ...] = ("admin", "reviewer")
KEY_PREFIX = "score_"


@dataclass(frozen=True)
class Key:
    hash: str
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None


def hash_key(secret: str) -> str:
    # 256 random bits cannot be guessed, so a slow password hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create(connection: sa.Connection, name: str, role: Role) -> str:
    """Create a key and return its secret, which cannot be retrieved later."""
    if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
        raise StoreError("A key's name must be 1 to 64 letters, digits or the characters _ . @ -")
    secret = KEY_PREFIX + secrets.token_urlsafe(32)
    try:
        connection.execute(api_keys.insert().values(hash=hash_key(secret), name=name, role=role))
    except sa.exc.IntegrityError:
        raise Conflict(f"A key named {name!r} exists. Revoke it or choose another name.") from None
    return secret


def revoke(connection: sa.Connection, name: str) -> None:
    in_use = (api_keys.c.name == name) & api_keys.c.revoked_at.is_(None)
    if not connection.execute(api_keys.update().where(in_use).values(revoked_at=now())).rowcount:
        raise NotFound(f"No active key is named {name!r}.")


def list_all(connection: sa.Connection) -> list[Key]:
    rows = connection.execute(api_keys.select().order_by(api_keys.c.created_at))
    return [Key(*row) for row in rows]


def active(connection: sa.Connection) -> dict[str, Key]:
    """Return the keys that have not been revoked, by hash."""
    rows = connection.execute(api_keys.select().where(api_keys.c.revoked_at.is_(None)))
    return {row.hash: Key(*row) for row in rows}


def reviewer_names(connection: sa.Connection) -> list[str]:
    """Return the names of the active keys that may review charts, in alphabetical order."""
    return sorted(key.name for key in active(connection).values() if key.role in REVIEWING_ROLES)
