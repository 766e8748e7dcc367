"""The files that tasks computed from a stored cohort and can reuse, such as its parsed counts.

They hold patient data, so each belongs to a cohort and is deleted with it. A key covers everything
that its entry depends on, so cohorts that share a `cohort` file can use each other's entries.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import sqlalchemy as sa

from app.store import files, jobs, tables
from app.store.column_types import now
from app.store.database import Database
from app.store.errors import NotFound
from app.store.tables import cache_entries, dataset_files, datasets

# The limits for all the cohorts that share a `cohort` file. The least recently used entries
# are removed first.
MAX_ENTRIES = 12
MAX_BYTES = 2**30


def copy_to(database: Database, dataset_id: str, key: str, path: Path) -> None:
    """Write the entry to the path, if there is one."""
    matches = _usable_by(dataset_id) & (cache_entries.c.key == key)
    with database.write() as connection:
        used = cache_entries.update().where(matches).values(used_at=now())
        file_id = connection.scalar(used.returning(cache_entries.c.file_id))
    if file_id is not None:
        with suppress(NotFound):  # another task has just replaced the entry
            with database.read() as connection:
                file = files.get(connection, file_id)
            files.copy_out(database, file, path)


def add(database: Database, dataset_id: str, entries: Mapping[str, Path]) -> None:
    """Store these entries in place of any with the same keys, unless the cohort was deleted."""
    entries = {key: path for key, path in entries.items() if path.stat().st_size <= MAX_BYTES}
    if not entries:
        return
    removed: list[str] = []
    with files.staged(database, entries) as stored, database.write() as connection:
        jobs.lock_queue(connection)  # deleting a cohort takes the same lock
        exists = connection.scalar(sa.select(datasets.c.id).filter_by(id=dataset_id))
        if exists:
            removed += _remove(connection, _usable_by(dataset_id) & cache_entries.c.key.in_(stored))
            connection.execute(
                cache_entries.insert(),
                [{"dataset_id": dataset_id, "key": k, "file_id": f.id} for k, f in stored.items()],
            )
            excess = _over_limits(connection, dataset_id)
            removed += _remove(connection, cache_entries.c.file_id.in_(excess))
    files.discard(database, removed)
    if not exists:
        database.erase_deleted()


def detach_from(connection: sa.Connection, dataset_id: str) -> list[str]:
    """Remove a cohort's entries, and return the ids of their files for `files.discard`."""
    return _remove(connection, cache_entries.c.dataset_id == dataset_id)


def _usable_by(dataset_id: str) -> sa.ColumnElement[bool]:
    cohort_file = sa.select(dataset_files.c.file_id).filter_by(dataset_id=dataset_id, part="cohort")
    sharing = dataset_files.alias()
    return cache_entries.c.dataset_id.in_(
        sa.select(sharing.c.dataset_id).where(sharing.c.file_id.in_(cohort_file))
    )


def _over_limits(connection: sa.Connection, dataset_id: str) -> list[str]:
    newest_first = (
        sa.select(cache_entries.c.file_id, tables.files.c.size)
        .join(tables.files)
        .where(_usable_by(dataset_id))
        .order_by(cache_entries.c.used_at.desc())
    )
    excess, total = [], 0
    for number, (file_id, size) in enumerate(connection.execute(newest_first), 1):
        total += size
        if number > MAX_ENTRIES or total > MAX_BYTES:
            excess.append(file_id)
    return excess


def _remove(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> list[str]:
    removal = cache_entries.delete().where(condition).returning(cache_entries.c.file_id)
    return list(connection.scalars(removal))
