from concurrent.futures import ThreadPoolExecutor

import pytest

from app.store import NotFound, audit_search, registry

DESCRIPTION = registry.Description({"seed": 1}, {"codes": ["a\x00"]}, {"auc": 0.8}, {"seed": 1})


def add(database, model="m", content=b"model"):
    with database.write() as connection:
        return registry.add_version(connection, model, content, DESCRIPTION, actor="admin")


def promote(database, version, alias="production"):
    with database.write() as connection:
        return registry.set_alias(connection, "m", alias, version, actor="admin")


def test_a_version_reads_back_as_stored(database):
    assert [add(database), add(database, content=b"second"), add(database, "other")] == [1, 2, 1]

    with database.read() as connection:
        assert registry.stored_file(connection, "m", 2) == (b"second", None)
        assert registry.describe(connection, "m", 2) == DESCRIPTION
        assert [version.version for version in registry.list_versions(connection, "m")] == [2, 1]


def test_versions_added_at_once_get_distinct_numbers(database):
    with ThreadPoolExecutor(8) as pool:
        numbers = list(pool.map(add, [database] * 24))

    assert sorted(numbers) == list(range(1, 25))


def test_alias_moves_are_kept_in_order_and_audited(database):
    add(database), add(database)

    assert [promote(database, version) for version in (1, 2, 2, 1)] == [None, 1, 2, 2]
    promote(database, 1, "staging")

    with database.read() as connection:
        aliases = {"production": 1, "staging": 1}
        assert registry.catalog(connection) == {"m": registry.ModelRecord([1, 2], aliases)}
        history = registry.alias_history(connection, "m", "production")
        assert [(m.previous_version, m.version) for m in history] == [(2, 1), (1, 2), (None, 1)]
        assert registry.alias_history(connection, "m", before=history[1].id) == history[2:]
        assert len(audit_search.search(connection, action="promote")) == 4


def test_concurrent_moves_leave_an_unbroken_history(database):
    versions = [add(database) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(promote, [database] * 8, versions))

    with database.read() as connection:
        history = registry.alias_history(connection, "m")
    assert [m.previous_version for m in history] == [m.version for m in history[1:]] + [None]


@pytest.mark.parametrize("version", [2, -1, 10**30])
def test_an_alias_cannot_point_at_a_missing_version(database, version):
    add(database)
    with pytest.raises(NotFound, match=f"no version {version}"):
        promote(database, version)
