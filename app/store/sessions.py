"""Console sessions. Each is a random token, stored as a hash, that represents an API key."""

import secrets
from datetime import timedelta

import sqlalchemy as sa

from app.store import audit
from app.store.column_types import now
from app.store.keys import hash_key
from app.store.tables import console_sessions as sessions


def start(connection: sa.Connection, key_hash: str, lifetime: timedelta, *, actor: str) -> str:
    """Start a session and return its token, which cannot be retrieved later."""
    token = secrets.token_urlsafe(32)
    connection.execute(sessions.delete().where(sessions.c.expires_at < now()))
    row = {"hash": hash_key(token), "key_hash": key_hash, "expires_at": now() + lifetime}
    connection.execute(sessions.insert().values(row))
    audit.record(connection, audit.Entry(actor, "sign_in"))
    return token


def find_key_hash(connection: sa.Connection, token: str) -> str | None:
    """Return the hash of the session's key, or None if the token is unknown or has expired.

    The caller must still check that the key has not been revoked.
    """
    current = (sessions.c.hash == hash_key(token)) & (sessions.c.expires_at > now())
    return connection.scalar(sa.select(sessions.c.key_hash).where(current))


def end(connection: sa.Connection, token: str, *, actor: str) -> None:
    connection.execute(sessions.delete().filter_by(hash=hash_key(token)))
    audit.record(connection, audit.Entry(actor, "sign_out"))
