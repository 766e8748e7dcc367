"""Panels: the part that their members share, and the result of a job that trains one."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "shared_parts",
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("sha256"),
    )
    op.add_column("model_versions", sa.Column("shared_sha256", sa.Text(), nullable=True))
    op.add_column("model_versions", sa.Column("panel_job_id", sa.Text(), nullable=True))
    op.create_index(
        "ix_model_versions_panel_job_id_model",
        "model_versions",
        ["panel_job_id", "model"],
        unique=True,
    )
    op.add_column("jobs", sa.Column("phenotypes", sa.JSON(none_as_null=True), nullable=True))
