"""Check the database's schema, and migrate it to this release's."""

from functools import cache
from importlib import resources

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from app.store.database import Database, lock
from app.store.errors import SchemaMismatch


def upgrade(database: Database) -> None:
    """Migrate in one transaction under a lock, so that replicas that start together take turns."""
    with database.read() as connection:
        if _is_current(connection):
            return
    with database.write() as connection:
        if not database.is_sqlite:
            connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        lock(connection, "schema")
        if not _is_current(connection):
            config = alembic_config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def check(database: Database) -> None:
    """Raise an error unless the database is reachable and has exactly this release's schema."""
    with database.read() as connection:
        if not _is_current(connection):
            raise SchemaMismatch("The database is older than this release: run score-ehr migrate.")


def prepare(database: Database) -> None:
    if database.settings.auto_migrate:
        upgrade(database)
    else:
        check(database)


def alembic_config() -> Config:
    config = Config()
    location = str(resources.files("migrations"))
    config.set_main_option("script_location", location.replace("%", "%%"))
    return config


@cache
def _revisions() -> list[str]:
    """Return the ids of this release's migrations, newest first."""
    scripts = ScriptDirectory.from_config(alembic_config())
    return [script.revision for script in scripts.walk_revisions()]


def _is_current(connection: sa.Connection) -> bool:
    current = MigrationContext.configure(connection).get_current_revision()
    known = _revisions()
    if current is not None and current not in known:
        raise SchemaMismatch(
            f"The database is newer than this release (its schema is {current}, the latest known "
            f"here is {known[0]}). Upgrade score-ehr, or restore a backup from before the upgrade."
        )
    return current == known[0]
