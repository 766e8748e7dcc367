"""The cache of a stored cohort is bounded, and never outlives the cohort."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import sqlalchemy as sa

from app.jobs.queue import JobQueue
from app.jobs.retention import enforce_retention
from app.store import cohort_cache, datasets, files, tables
from app.store.column_types import new_id, now


class Cache:
    def __init__(self, database, folder):
        self.database, self.folder = database, folder

    def file(self, content):
        path = self.folder / new_id()
        path.write_bytes(content)
        return path

    def cohort(self, part="cohort", **options):
        staged = files.staged(self.database, {part: self.file(b"upload")})
        with staged as parts, self.database.write() as connection:
            return datasets.add(connection, parts, actor="admin", **options)

    def add(self, cohort, **entries):
        paths = {key: self.file(content) for key, content in entries.items()}
        cohort_cache.add(self.database, cohort.id, paths)

    def get(self, cohort, key):
        path = self.folder / new_id()
        cohort_cache.copy_to(self.database, cohort.id, key, path)
        return path.read_bytes() if path.exists() else None

    def contents(self):
        """Return everything that the database holds, apart from the uploads."""
        with self.database.read() as connection:
            chunks = connection.scalars(sa.select(tables.file_chunks.c.content))
            return sorted(chunk for chunk in chunks if chunk != b"upload")


@pytest.fixture
def cache(database, tmp_path):
    return Cache(database, tmp_path)


def test_an_entry_is_shared_only_with_cohorts_that_have_the_same_upload(cache):
    parent, other = cache.cohort(), cache.cohort()
    child, sibling = (cache.cohort("charts", parent=parent) for _ in range(2))
    cache.add(parent, a=b"old")
    cache.add(child, a=b"new")

    assert [cache.get(each, "a") for each in (parent, sibling, other)] == [b"new", b"new", None]
    assert cache.contents() == [b"new"]


def test_the_least_recently_used_entries_make_room(cache, monkeypatch):
    monkeypatch.setattr(cohort_cache, "MAX_ENTRIES", 2)
    monkeypatch.setattr(cohort_cache, "MAX_BYTES", 10)
    cohort, other = cache.cohort(), cache.cohort()
    cache.add(other, z=b"z")
    cache.add(cohort, a=b"a")
    cache.add(cohort, b=b"b")
    cache.get(cohort, "a")

    cache.add(cohort, c=b"c")
    assert cache.contents() == [b"a", b"c", b"z"]
    cache.add(cohort, d=b"d" * 11)
    assert cache.contents() == [b"a", b"c", b"z"]
    cache.add(cohort, e=b"e" * 10)
    assert cache.contents() == [b"e" * 10, b"z"]


def test_entries_are_deleted_with_their_cohort_and_by_retention(cache, database):
    parent = cache.cohort()
    child, second_child = (cache.cohort("patients", parent=parent) for _ in range(2))
    cache.add(parent, a=b"a")
    cache.add(child, b=b"b")
    cache.add(second_child, c=b"c")

    datasets.delete(database, child.id, actor="admin")
    files.discard_abandoned(database, now() + timedelta(days=1))
    assert cache.contents() == [b"a", b"c"]

    with database.write() as connection:
        connection.execute(tables.datasets.update().values(expires_at=now() - timedelta(days=1)))
    enforce_retention(database, JobQueue(database))
    assert cache.contents() == []


def test_a_task_that_ends_after_the_deletion_leaves_nothing(cache, database):
    cohort = cache.cohort()
    datasets.delete(database, cohort.id, actor="admin")

    cache.add(cohort, a=b"a")

    assert cache.contents() == []


@pytest.mark.parametrize("is_deleted", [False, True])
def test_tasks_can_race_with_each_other_and_with_deletion(cache, database, is_deleted):
    cohort = cache.cohort()

    def act(number):
        if is_deleted and number == 10:
            datasets.delete(database, cohort.id, actor="admin")
        cache.add(cohort, a=b"a")
        return cache.get(cohort, "a")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(act, range(20))) <= {b"a", b"", None}

    assert cache.contents() == ([] if is_deleted else [b"a"])
