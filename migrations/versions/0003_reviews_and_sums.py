"""Review rounds, the flagged patients of a bulk job, and the sums that drift is watched by."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

NUMBER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
INSTANT = sa.DateTime(timezone=True)


def _required(**columns: sa.types.TypeEngine) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name, kind in columns.items()]


def upgrade() -> None:
    text, json = sa.Text(), sa.JSON()
    op.create_table(
        "review_rounds",
        *_required(id=text, dataset_id=text, model=text, config=json, id_column=text),
        *_required(definition=text, reviewers=json, double_share=sa.Double(), precision=json),
        *_required(created_at=INSTANT, created_by=text),
        sa.Column("version", NUMBER),
        sa.Column("link", text),
        sa.PrimaryKeyConstraint("id"),
        sa.ForeignKeyConstraint(["dataset_id"], ["datasets.id"], ondelete="CASCADE"),
    )
    op.create_index("ix_review_rounds_dataset_id", "review_rounds", ["dataset_id"])
    op.create_table(
        "review_charts",
        *_required(
            round_id=text, number=NUMBER, patient_id=text, reviewers=json, earlier_labels=json
        ),
        sa.Column("index_date", text),
        sa.Column("stratum", text),
        sa.Column("weight", sa.Double()),
        sa.Column("record", json),
        sa.PrimaryKeyConstraint("round_id", "number"),
        sa.ForeignKeyConstraint(["round_id"], ["review_rounds.id"], ondelete="CASCADE"),
    )
    op.create_table(
        "review_answers",
        *_required(id=NUMBER, round_id=text, number=NUMBER, reviewer=text, answer=text, note=text),
        *_required(settles=sa.Boolean(), entered_by=text, at=INSTANT),
        sa.PrimaryKeyConstraint("id"),
        sa.ForeignKeyConstraint(
            ["round_id", "number"],
            ["review_charts.round_id", "review_charts.number"],
            ondelete="CASCADE",
        ),
    )
    op.create_index("ix_review_answers_round_id_number", "review_answers", ["round_id", "number"])
    op.create_table(
        "flagged_patients",
        *_required(job_id=text, rank=NUMBER, patient_id=text, gamma=sa.Double(), reasons=json),
        sa.Column("index_date", text),
        sa.PrimaryKeyConstraint("job_id", "rank"),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"]),
    )
    op.create_table(
        "weekly_sums",
        *_required(model=text, version=NUMBER, week=sa.Date(), sums=json),
        sa.PrimaryKeyConstraint("model", "version", "week"),
    )
    op.create_table(
        "recent_sums",
        *_required(model=text, version=NUMBER, blocks=json, warnings=json),
        sa.PrimaryKeyConstraint("model", "version"),
    )
