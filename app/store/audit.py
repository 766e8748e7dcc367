"""The audit trail: who did what, to which model and which patient."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from app.logs import request_id
from app.store.column_types import now, storable
from app.store.database import Database, outages_as_unavailable
from app.store.tables import audit

log = logging.getLogger("app.audit")

# An index entry has a size limit, and one oversized row would fail every row in its commit.
MAX_PATIENT_ID = 512

_INSERT_FROM_JSON = """
    INSERT INTO audit (at, actor, action, model, version, patient_id, request_id, detail)
    SELECT at, actor, action, model, version, patient_id, request_id, detail::json
    FROM json_to_recordset(%s::json) AS entry (
        at timestamptz, actor text, action text, model text, version bigint,
        patient_id text, request_id text, detail text
    )
"""


@dataclass(slots=True)
class Entry:
    actor: str
    action: str
    model: str | None = None
    version: int | None = None
    patient_id: str | None = None
    detail: dict[str, Any] | None = None
    request_id: str | None = field(default_factory=request_id.get)
    at: datetime = field(default_factory=now)
    id: int | None = None


def record(connection: sa.Connection, entry: Entry) -> None:
    """Add an entry to the transaction that makes the change it describes."""
    connection.execute(audit.insert(), _row(entry))


def write_to_log(entry: Entry) -> None:
    """Write the entry as a log line, without the patient's id."""
    fields = {name: getattr(entry, name) for name in ("actor", "action", "model", "version")}
    log.info("audit", extra=fields | {"request_id": entry.request_id})


class Writer:
    """Commits many entries at once: on PostgreSQL, in a single round trip."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._engine = (
            None if database.is_sqlite else database.new_engine(isolation_level="AUTOCOMMIT")
        )

    def write(self, entries: Sequence[Entry]) -> None:
        if not entries:
            return
        if self._engine is None:
            with self._database.write() as connection:
                connection.execute(audit.insert(), [_row(entry) for entry in entries])
            return
        rows = json.dumps([_json_row(entry) for entry in entries])
        with outages_as_unavailable():
            try:
                _insert(self._engine, rows)
            except sa.exc.DBAPIError as error:
                # The connection predates a restart. Retrying is cheaper than a ping before every
                # write.
                if not error.connection_invalidated:
                    raise
                _insert(self._engine, rows)

    def close(self) -> None:
        if self._engine is not None:
            self._engine.dispose()


def _insert(engine: sa.Engine, rows: str) -> None:
    with engine.connect() as connection:
        connection.exec_driver_sql(_INSERT_FROM_JSON, (rows,))


def _row(entry: Entry) -> dict[str, Any]:
    return {
        "at": entry.at,
        "actor": storable(entry.actor),
        "action": entry.action,
        "model": storable(entry.model),
        "version": entry.version,
        "patient_id": storable(entry.patient_id and entry.patient_id[:MAX_PATIENT_ID]),
        "request_id": storable(entry.request_id),
        "detail": entry.detail,
    }


def _json_row(entry: Entry) -> dict[str, Any]:
    detail = None if entry.detail is None else json.dumps(entry.detail)
    return _row(entry) | {"at": entry.at.isoformat(), "detail": detail}
