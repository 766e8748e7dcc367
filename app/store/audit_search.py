"""Find audit entries, always by way of an index."""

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
    """Newest first. For the next page, pass the last entry's id as `before`."""
    # Those that leave the fewest rows come first, and the first that is given leads the search.
    given = {
        "request_id": request_id,
        "patient_id": patient_id and patient_id[:MAX_PATIENT_ID],
        "action": None if action == "score" else action,
        "at": since or until,
        "actor": actor,
        "model": model,
        "version": version,
    }
    wanted = {name: value for name, value in given.items() if value is not None}
    lead, query = next(iter(wanted), "id"), audit.select()
    equal = {name: value for name, value in wanted.items() if name not in (lead, "at")}
    if action == "score":
        equal["action"] = action
    elif action is not None:
        query = query.where(sa.text("action <> 'score'"))  # names the partial index
    if since is not None:
        query = query.where(audit.c.at >= since)
    if until is not None:
        query = query.where(audit.c.at < until)
    if lead == "at":
        query = query.where(_earlier_than(connection, before))
    elif lead != "id":
        query = query.where(_having(connection, audit.c[lead], wanted[lead], before))
    elif before is not None:
        query = query.where(audit.c.id < before)
    order = (audit.c[name].desc() for name in dict.fromkeys([lead, "id"]))
    rows = connection.execute(query.filter_by(**equal).order_by(*order).limit(limit))
    return [Entry(**row) for row in rows.mappings()]


def _having(
    connection: sa.Connection, column: sa.Column, value: object, before: int | None
) -> sa.ColumnElement[bool]:
    last = sa.literal(2**63 if before is None else before, audit.c.id.type)
    if connection.dialect.name == "sqlite":
        return (column == value) & (audit.c.id < last)
    # Given `=`, PostgreSQL would walk back through all rows by id, hoping to meet a common value.
    return (column >= value) & (
        sa.tuple_(column, audit.c.id) < sa.tuple_(sa.literal(value, column.type), last)
    )


def _earlier_than(connection: sa.Connection, before: int | None) -> sa.ColumnElement[bool]:
    """Times and ids are in nearly the same order, and a page must follow on in the one it uses."""
    if before is None:
        return sa.true()
    at = connection.scalar(sa.select(audit.c.at).where(audit.c.id == before))
    if at is None:
        return audit.c.id < before
    return (audit.c.at <= at) & ((audit.c.at < at) | (audit.c.id < before))
