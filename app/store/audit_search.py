"""Search the audit trail, with queries that always use an index."""

from datetime import datetime

import sqlalchemy as sa

from app.store.audit import MAX_PATIENT_ID, Entry
from app.store.tables import audit


def search(
    connection: sa.Connection,
    *,
    actor: str | None = None,
    action: str | None = None,
    model: str | None = None,
    version: int | None = None,
    patient_id: str | None = None,
    request_id: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    before: int | None = None,
    limit: int = 100,
) -> list[Entry]:
    """Return matching entries, newest first. For the next page, pass the last id as `before`."""
    # The filters are ordered from most to least selective. The first one that is set chooses the
    # index.
    filters = {
        "request_id": request_id,
        "patient_id": patient_id and patient_id[:MAX_PATIENT_ID],
        "action": None if action == "score" else action,
        "at": since or until,
        "actor": actor,
        "model": model,
        "version": version,
    }
    active = {name: value for name, value in filters.items() if value is not None}
    index_column, query = next(iter(active), "id"), audit.select()
    equalities = {name: value for name, value in active.items() if name not in (index_column, "at")}
    if action == "score":
        equalities["action"] = action
    elif action is not None:
        query = query.where(sa.text("action <> 'score'"))  # lets the planner use the partial index
    if since is not None:
        query = query.where(audit.c.at >= since)
    if until is not None:
        query = query.where(audit.c.at < until)
    if index_column == "at":
        query = query.where(_earlier_than(connection, before))
    elif index_column != "id":
        query = query.where(
            _equals_by_index(connection, audit.c[index_column], active[index_column], before)
        )
    elif before is not None:
        query = query.where(audit.c.id < before)
    order = (audit.c[name].desc() for name in dict.fromkeys([index_column, "id"]))
    rows = connection.execute(query.filter_by(**equalities).order_by(*order).limit(limit))
    return [Entry(**row) for row in rows.mappings()]


def _equals_by_index(
    connection: sa.Connection, column: sa.Column, value: object, before: int | None
) -> sa.ColumnElement[bool]:
    last = sa.literal(2**63 if before is None else before, audit.c.id.type)
    if connection.dialect.name == "sqlite":
        return (column == value) & (audit.c.id < last)
    # With `=`, PostgreSQL would scan all rows backwards by id, expecting the value to be common.
    return (column >= value) & (
        sa.tuple_(column, audit.c.id) < sa.tuple_(sa.literal(value, column.type), last)
    )


def _earlier_than(connection: sa.Connection, before: int | None) -> sa.ColumnElement[bool]:
    """Select the rows older than the row `before`. Time order can differ slightly from id order."""
    if before is None:
        return sa.true()
    at = connection.scalar(sa.select(audit.c.at).where(audit.c.id == before))
    if at is None:
        return audit.c.id < before
    return (audit.c.at <= at) & ((audit.c.at < at) | (audit.c.id < before))
