from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.store import Database, SchemaMismatch, schema
from app.store.tables import metadata


def test_migrations_build_exactly_the_declared_tables(database):
    def ours(name, kind, _parents):
        return kind != "table" or name in metadata.tables  # SQLite holds DBOS's beside them

    with database.read() as connection:
        context = MigrationContext.configure(connection, opts={"include_name": ours})
        assert compare_metadata(context, metadata) == []


def test_an_empty_database_is_only_reported_when_migration_is_left_to_the_operator(
    empty_deployment,
):
    settings = empty_deployment.settings.model_copy(update={"auto_migrate": False})
    with closing(Database(settings)) as database:
        with pytest.raises(SchemaMismatch, match="score-ehr migrate"):
            schema.prepare(database)
        schema.upgrade(database)
        schema.prepare(database)


def test_a_newer_database_is_refused(empty_deployment):
    with empty_deployment.database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")

    for action in (schema.check, schema.upgrade):
        with pytest.raises(SchemaMismatch, match="newer than this release"):
            action(empty_deployment.database)


def test_processes_that_migrate_together_all_succeed(empty_deployment):
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(empty_deployment.run, ["migrate"] * 3))

    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr for run in runs]
    with closing(Database(empty_deployment.settings)) as database:
        schema.check(database)
