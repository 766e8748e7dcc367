"""Move old audit entries out of the database and into a file."""

import gzip
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from app.store import audit, files, tables
from app.store.database import Database
from app.store.errors import StoreError

# Small enough that no statement times out, and that scores can be audited between statements.
BATCH_ROWS = 5000


def archive(database: Database, before: datetime, out: Path, *, prune: bool, actor: str) -> int:
    """Write the entries older than `before` as gzipped JSON lines, and return their number.

    With `prune`, then delete exactly those entries that can be read back from the file.
    """
    if prune:
        _require_delete_privilege(database)
    rows = _write(_entries_before(database, before), out)
    detail = {"before": before.isoformat(), "rows": rows, "sha256": files.sha256_of(out)}
    with database.write() as connection:
        action = "audit.prune" if prune else "audit.export"
        audit.record(connection, audit.Entry(actor, action, detail=detail))
    if prune:
        _delete_archived(out, database)
    return rows


def _require_delete_privilege(database: Database) -> None:
    with database.read() as connection:
        query = sa.text("SELECT has_table_privilege('audit', 'DELETE')")
        if not (database.is_sqlite or connection.scalar(query)):
            raise StoreError(
                "This database role may not delete audit rows. Prune as the role that migrates."
            )


def _entries_before(database: Database, before: datetime) -> Iterator[dict[str, Any]]:
    at, id_ = tables.audit.c.at, tables.audit.c.id
    page = oldest = tables.audit.select().where(at < before).order_by(at, id_).limit(BATCH_ROWS)
    while True:
        with database.read() as connection:
            entries = [audit.Entry(**row) for row in connection.execute(page).mappings()]
        if not entries:
            return
        yield from (asdict(entry) | {"at": entry.at.isoformat()} for entry in entries)
        last = entries[-1]
        page = oldest.where(at >= last.at, (at > last.at) | (id_ > last.id))


def _write(entries: Iterator[dict[str, Any]], out: Path) -> int:
    """Write the entries to a new file, sync it to disk, and return their number."""
    rows = 0
    with open(out, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        try:
            with gzip.open(file, "wt", compresslevel=6) as lines:
                for entry in entries:
                    lines.write(json.dumps(entry) + "\n")
                    rows += 1
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            out.unlink()
            raise
    folder = os.open(out.resolve().parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
    return rows


def _delete_archived(out: Path, database: Database) -> None:
    with gzip.open(out, "rt") as lines:
        ids = (json.loads(line)["id"] for line in lines)
        while batch := list(itertools.islice(ids, BATCH_ROWS)):
            with database.write() as connection:
                connection.execute(tables.audit.delete().where(tables.audit.c.id.in_(batch)))
    database.erase_deleted()
