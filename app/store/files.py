"""Files stored in the database in chunks, so that a whole file is never held in memory."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from app.store.column_types import new_id
from app.store.database import Database
from app.store.errors import NotFound, Unavailable
from app.store.tables import cache_entries, dataset_files, file_chunks, files, jobs

CHUNK_BYTES = 2**20
CHUNKS_PER_DELETE = 16

_REFERENCES = dataset_files.c.file_id, cache_entries.c.file_id, jobs.c.result_file_id
_UNUSED = sa.and_(*(~sa.exists().where(column == files.c.id) for column in _REFERENCES))


@dataclass(frozen=True)
class File:
    id: str
    size: int
    sha256: str


@contextmanager
def staged(database: Database, paths: Mapping[str, Path]) -> Iterator[dict[str, File]]:
    """Copy files into the database, and remove any that are unreferenced when the block ends.

    Each chunk has its own transaction, because on SQLite one long write would block the auditing of
    scores.
    """
    stored = {name: _describe_file(path) for name, path in paths.items()}
    try:
        for name, file in stored.items():
            _copy_in(database, paths[name], file)
        yield stored
    finally:
        with suppress(Unavailable):  # `discard_abandoned` removes them later
            discard(database, [file.id for file in stored.values()])


def chunks(database: Database, file: File) -> Iterator[bytes]:
    """Yield a file's content. The connection is released between chunks, for slow downloads."""
    position = received = 0
    while received < file.size:
        query = sa.select(file_chunks.c.content).filter_by(file_id=file.id, position=position)
        with database.read() as connection:
            chunk = connection.scalar(query)
        if chunk is None:
            raise NotFound("The file was deleted while it was being read.")
        yield chunk
        position += 1
        received += len(chunk)


def copy_out(database: Database, file: File, path: Path) -> None:
    with path.open("wb") as target:
        target.writelines(chunks(database, file))


def get(connection: sa.Connection, file_id: str) -> File:
    query = sa.select(files.c.id, files.c.size, files.c.sha256).filter_by(id=file_id)
    row = connection.execute(query).first()
    if row is None:
        raise NotFound("The file was deleted.")
    return File(*row)


def discard(database: Database, file_ids: list[str]) -> None:
    """Delete each of these files that no cohort, cache entry or job refers to."""
    if file_ids:
        _remove_unused(database, files.c.id.in_(file_ids))


def discard_abandoned(database: Database, stored_before: datetime) -> None:
    """Delete the unreferenced files of processes that died during a copy or a deletion."""
    _remove_unused(database, files.c.created_at < stored_before)


def sha256_of(path: Path) -> str:
    with path.open("rb") as source:
        return hashlib.file_digest(source, "sha256").hexdigest()


def _describe_file(path: Path) -> File:
    return File(new_id(), path.stat().st_size, sha256_of(path))


def _copy_in(database: Database, path: Path, file: File) -> None:
    with database.write() as connection:
        connection.execute(files.insert(), vars(file))
    with path.open("rb") as source:
        for position, chunk in enumerate(iter(lambda: source.read(CHUNK_BYTES), b"")):
            with database.write() as connection:
                row = {"file_id": file.id, "position": position, "content": chunk}
                connection.execute(file_chunks.insert(), row)


def _remove_unused(database: Database, condition: sa.ColumnElement[bool]) -> None:
    with database.read() as connection:
        unused = connection.execute(
            sa.select(files.c.id, files.c.size).where(condition, _UNUSED)
        ).all()
    for file_id, size in unused:
        for start in range(size // CHUNK_BYTES, 0, -CHUNKS_PER_DELETE):
            tail = (file_chunks.c.file_id == file_id) & (file_chunks.c.position >= start)
            with database.write() as connection:
                connection.execute(file_chunks.delete().where(tail))
        with database.write() as connection:
            connection.execute(files.delete().filter_by(id=file_id))
