"""Grant a PostgreSQL role the minimum privileges needed to serve requests and run jobs."""

import sqlalchemy as sa

from app.store.database import Database
from app.store.errors import NotFound, StoreError
from app.store.tables import metadata

_READ_WRITE = "SELECT, INSERT, UPDATE, DELETE"
# The tables that hold history are append-only, or at least cannot be deleted from.
_RESTRICTED = {
    "audit": "SELECT, INSERT",
    "model_versions": "SELECT, INSERT",
    "shared_parts": "SELECT, INSERT",
    "alias_moves": "SELECT, INSERT",
    "review_answers": "SELECT, INSERT",
    "api_keys": "SELECT, INSERT, UPDATE",
    "jobs": "SELECT, INSERT, UPDATE",
    "alembic_version": "SELECT",
}


def grant_to(database: Database, role: str) -> None:
    """Replace the role's privileges on the service's tables. Run this as the tables' owner."""
    if database.is_sqlite:
        raise StoreError("SQLite has no roles, so there is nothing to grant.")
    with database.write() as connection:
        query = sa.text(
            "SELECT rolsuper OR pg_has_role(oid, current_user, 'MEMBER') FROM pg_roles WHERE "
            "rolname = :role"
        )
        is_owner = connection.scalar(query, {"role": role})
        if is_owner is None:
            raise NotFound(f"The database has no role {role!r}. Create it first.")
        if is_owner:
            raise StoreError(f"The role {role!r} has the owner's rights, which no grant can limit.")
        quote = connection.dialect.identifier_preparer.quote_identifier
        grantee = quote(role)
        statements = [
            "GRANT USAGE ON SCHEMA "
            f"{quote(connection.scalar(sa.text('SELECT current_schema()')))}, dbos",
            f"GRANT {_READ_WRITE} ON ALL TABLES IN SCHEMA dbos",
            "GRANT USAGE ON ALL SEQUENCES IN SCHEMA dbos",
            "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA dbos",
        ]
        for name in [*metadata.tables, "alembic_version"]:
            connection.exec_driver_sql(f"REVOKE ALL ON {name} FROM {grantee}")
            statements.append(f"GRANT {_RESTRICTED.get(name, _READ_WRITE)} ON {name}")
        for table in metadata.tables.values():
            if (id_column := table.autoincrement_column) is not None:
                statements.append(f"GRANT USAGE ON SEQUENCE {table.name}_{id_column.name}_seq")
        for statement in statements:
            connection.exec_driver_sql(f"{statement} TO {grantee}")
