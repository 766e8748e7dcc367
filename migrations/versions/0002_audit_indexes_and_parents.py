"""Index the audit by each filter, and tie a cohort that extends another to it."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for column in ("request_id", "actor", "model", "version"):
        op.create_index(f"ix_audit_{column}_id", "audit", [column, "id"])
    op.add_column("datasets", sa.Column("parent_id", sa.Text()))
    op.create_index("ix_datasets_parent_id", "datasets", ["parent_id"])
    _tie_copies_to_their_originals()


def _tie_copies_to_their_originals() -> None:
    """A training that named a stored cohort and sent another file was given a copy."""
    connection = op.get_bind()
    jobs = sa.table("jobs", sa.column("dataset_id"), sa.column("config", sa.JSON))
    datasets = sa.table("datasets", sa.column("id"), sa.column("parent_id"))
    for copy, config in connection.execute(jobs.select()).all():
        if (original := config.get("dataset_id")) not in (None, copy):
            connection.execute(
                datasets.update().where(datasets.c.id == copy).values(parent_id=original)
            )
