"""Stored cohorts: the uploaded cohort file and the other files that were sent with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import sqlalchemy as sa

from app.store import audit, cohort_cache, files, jobs, tables
from app.store.column_types import new_id, now
from app.store.database import Database
from app.store.errors import Conflict, NotFound
from app.store.tables import dataset_files, datasets


@dataclass(frozen=True)
class DatasetRecord:
    id: str
    name: str | None
    created_at: datetime
    created_by: str
    expires_at: datetime | None
    parent_id: str | None
    files: dict[str, files.File]


def add(
    connection: sa.Connection,
    parts: Mapping[str, files.File],
    *,
    actor: str,
    name: str | None = None,
    retention_days: float | None = None,
    parent: DatasetRecord | None = None,
) -> DatasetRecord:
    """Store a cohort. `parts` comes from `files.staged`, and is keyed by `CohortFiles` field.

    With a `parent`, the cohort shares any of the parent's files that `parts` does not replace, and
    expires with the parent.
    """
    dataset_id = new_id()
    expires_at = None if retention_days is None else now() + timedelta(days=retention_days)
    if parent is not None:
        name, expires_at, parts = parent.name, parent.expires_at, {**parent.files, **parts}
    row = {
        "id": dataset_id,
        "name": name,
        "expires_at": expires_at,
        "parent_id": parent and parent.id,
    }
    connection.execute(datasets.insert().values(created_by=actor, **row))
    connection.execute(
        dataset_files.insert(),
        [{"dataset_id": dataset_id, "part": part, "file_id": f.id} for part, f in parts.items()],
    )
    audit.record(connection, audit.Entry(actor, "upload", detail={"dataset_id": dataset_id}))
    return get(connection, dataset_id)


def get(connection: sa.Connection, dataset_id: str) -> DatasetRecord:
    matches = _with_files(connection, datasets.select().filter_by(id=dataset_id))
    if not matches:
        raise NotFound(f"There is no stored cohort {dataset_id!r}.")
    return matches[0]


def search(connection: sa.Connection, *, limit: int = 100, offset: int = 0) -> list[DatasetRecord]:
    """Return a page of stored cohorts, newest first."""
    query = datasets.select().order_by(datasets.c.created_at.desc(), datasets.c.id)
    return _with_files(connection, query.limit(limit).offset(offset))


def expired(connection: sa.Connection, retention_days: float | None) -> list[str]:
    """Return the ids of cohorts past their expiry date or older than the current retention time."""
    due = datasets.c.expires_at < now()
    if retention_days is not None:
        due |= datasets.c.created_at < now() - timedelta(days=retention_days)
    return list(connection.scalars(sa.select(datasets.c.id).where(due)))


def copy_to(database: Database, dataset_id: str, folder: Path) -> dict[str, Path]:
    """Write the cohort's files into the folder, and return the arguments of `CohortFiles`."""
    with database.read() as connection:
        dataset = get(connection, dataset_id)
    for part, file in dataset.files.items():
        files.copy_out(database, file, folder / part)
    return {part: folder / part for part in dataset.files}


def delete(database: Database, dataset_id: str, *, actor: str) -> None:
    """Delete a cohort, the cohorts that extend it, and what tasks computed from them.

    That is their cache entries and the patient data in their jobs' results. Model versions that
    were trained on them are kept.
    """
    unused = []
    with database.write() as connection:
        jobs.lock_queue(connection)
        for dataset in _with_descendants(connection, get(connection, dataset_id)):
            if job_id := jobs.unfinished_on(connection, dataset.id):
                raise Conflict(
                    f"Job {job_id} needs this cohort. Cancel it or wait for it to finish."
                )
            unused += jobs.detach_results_of(connection, dataset.id)
            unused += cohort_cache.detach_from(connection, dataset.id)
            unused += [file.id for file in dataset.files.values()]
            jobs.redact_messages(connection, dataset.id)
            connection.execute(datasets.delete().filter_by(id=dataset.id))
            audit.record(
                connection, audit.Entry(actor, "delete", detail={"dataset_id": dataset.id})
            )
    files.discard(database, unused)
    database.erase_deleted()


def _with_descendants(connection: sa.Connection, dataset: DatasetRecord) -> list[DatasetRecord]:
    family = [dataset]
    for member in family:
        family += _with_files(connection, datasets.select().filter_by(parent_id=member.id))
    return family


def _with_files(connection: sa.Connection, query: sa.Select) -> list[DatasetRecord]:
    records = {
        row["id"]: DatasetRecord(**row, files={}) for row in connection.execute(query).mappings()
    }
    stored = tables.files.c
    parts = (
        sa.select(dataset_files.c.dataset_id, dataset_files.c.part)
        .add_columns(stored.id, stored.size, stored.sha256)
        .join(tables.files)
        .where(dataset_files.c.dataset_id.in_(records))
    )
    for dataset_id, part, *file in connection.execute(parts):
        records[dataset_id].files[part] = files.File(*file)
    return list(records.values())
