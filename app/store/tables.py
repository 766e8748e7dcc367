"""The schema. A change here needs a revision in migrations/versions."""

import sqlalchemy as sa
from sqlalchemy import Column, ForeignKey, ForeignKeyConstraint, Index, Table

from app.store.column_types import Instant, Number, Text, now

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("created_at", Instant, nullable=False, default=now),
    Column("revoked_at", Instant),
    Index(
        "ix_api_keys_active_name",
        "name",
        unique=True,
        postgresql_where=sa.text("revoked_at IS NULL"),
        sqlite_where=sa.text("revoked_at IS NULL"),
    ),
)

console_sessions = Table(
    "console_sessions",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("key_hash", Text, ForeignKey("api_keys.hash"), nullable=False),
    Column("expires_at", Instant, nullable=False),
)

files = Table(
    "files",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created_at", Instant, nullable=False, default=now),
    Column("size", Number, nullable=False),
    Column("sha256", Text, nullable=False),
)

file_chunks = Table(
    "file_chunks",
    metadata,
    Column("file_id", Text, ForeignKey("files.id", ondelete="CASCADE"), primary_key=True),
    Column("position", Number, primary_key=True),
    Column("content", sa.LargeBinary, nullable=False),
)

datasets = Table(
    "datasets",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text),
    Column("created_at", Instant, nullable=False, default=now),
    Column("created_by", Text, nullable=False),
    Column("expires_at", Instant),
    # The stored cohort that this one extends. Deleting the parent also deletes this one.
    Column("parent_id", Text, index=True),
)

dataset_files = Table(
    "dataset_files",
    metadata,
    Column("dataset_id", Text, ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True),
    Column("part", Text, primary_key=True),
    Column("file_id", Text, ForeignKey("files.id"), nullable=False, index=True),
)

cache_entries = Table(
    "cache_entries",
    metadata,
    Column("dataset_id", Text, ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True),
    Column("key", Text, primary_key=True),
    Column("file_id", Text, ForeignKey("files.id"), nullable=False, index=True),
    Column("used_at", Instant, nullable=False, default=now),
)

# What the members of a panel have in common. Like a version, it is never changed or deleted.
shared_parts = Table(
    "shared_parts",
    metadata,
    Column("sha256", Text, primary_key=True),
    Column("content", sa.LargeBinary, nullable=False),
)

# dataset_id and job_id below are history, not foreign keys: a version outlives its cohort.
model_versions = Table(
    "model_versions",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", Number, primary_key=True),
    Column("created_at", Instant, nullable=False, default=now),
    Column("created_by", Text, nullable=False),
    Column("job_id", Text, unique=True),
    Column("dataset_id", Text),
    Column("config", sa.JSON, nullable=False),
    Column("inputs", sa.JSON, nullable=False),
    Column("report", sa.JSON, nullable=False),
    Column("lineage", sa.JSON, nullable=False),
    Column("content", sa.LargeBinary, nullable=False),
    # For a member of a panel, `content` leaves out this shared part.
    Column("shared_sha256", Text),
    # Replaces `job_id` for a job that trains a panel, and so makes one version of each model.
    Column("panel_job_id", Text),
    Index(None, "panel_job_id", "model", unique=True),
)

aliases = Table(
    "aliases",
    metadata,
    Column("model", Text, primary_key=True),
    Column("alias", Text, primary_key=True),
    Column("version", Number, nullable=False),
    ForeignKeyConstraint(["model", "version"], ["model_versions.model", "model_versions.version"]),
)

alias_moves = Table(
    "alias_moves",
    metadata,
    Column("id", Number, primary_key=True),
    Column("at", Instant, nullable=False, default=now),
    Column("actor", Text, nullable=False),
    Column("model", Text, nullable=False, index=True),
    Column("alias", Text, nullable=False),
    Column("version", Number, nullable=False),
    Column("previous_version", Number),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("status", Text, nullable=False, index=True),
    Column("model", Text, nullable=False),
    Column("version", Number),
    Column("dataset_id", Text, nullable=False),
    Column("config", sa.JSON, nullable=False),
    Column("progress", sa.Double, nullable=False, default=0.0),
    Column("stage", Text),
    Column("error", sa.JSON(none_as_null=True)),
    Column("summary", sa.JSON(none_as_null=True)),
    Column("result_file_id", Text, ForeignKey("files.id")),
    Column("created_at", Instant, nullable=False, default=now, index=True),
    Column("created_by", Text, nullable=False),
    Column("started_at", Instant),
    Column("finished_at", Instant),
    Column("request_id", Text),
    Column("idempotency_key", Text),
    Column("fingerprint", Text, nullable=False),
    Column("attempts", Number, nullable=False, default=0),
    Column("delivery", Number, nullable=False, default=1),
    Column("heartbeats", Number, nullable=False, default=0),
    Column("phenotypes", sa.JSON(none_as_null=True)),
    sa.UniqueConstraint("created_by", "idempotency_key"),
)

audit = Table(
    "audit",
    metadata,
    Column("id", Number, primary_key=True),
    Column("at", Instant, nullable=False, index=True),
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("model", Text),
    Column("version", Number),
    Column("patient_id", Text),
    Column("request_id", Text),
    Column("detail", sa.JSON(none_as_null=True)),
    *(
        Index(None, name, "id")
        for name in ("patient_id", "request_id", "actor", "model", "version")
    ),
    # A partial index finds the few administrative rows without slowing the auditing of scores.
    Index(
        "ix_audit_administration",
        "action",
        "id",
        postgresql_where=sa.text("action <> 'score'"),
        sqlite_where=sa.text("action <> 'score'"),
    ),
)

# Deleting a cohort also deletes its rounds, with their charts and answers.
review_rounds = Table(
    "review_rounds",
    metadata,
    Column("id", Text, primary_key=True),
    Column(
        "dataset_id",
        Text,
        ForeignKey("datasets.id", ondelete="CASCADE"),
        nullable=False,
        index=True,
    ),
    Column("model", Text, nullable=False),
    Column("version", Number),
    Column("config", sa.JSON, nullable=False),
    Column("id_column", Text, nullable=False),
    Column("definition", Text, nullable=False),
    Column("link", Text),
    Column("reviewers", sa.JSON, nullable=False),
    Column("double_share", sa.Double, nullable=False),
    Column("precision", sa.JSON, nullable=False),
    Column("created_at", Instant, nullable=False, default=now),
    Column("created_by", Text, nullable=False),
)

review_charts = Table(
    "review_charts",
    metadata,
    Column("round_id", Text, ForeignKey("review_rounds.id", ondelete="CASCADE"), primary_key=True),
    Column("number", Number, primary_key=True),
    Column("patient_id", Text, nullable=False),
    Column("index_date", Text),
    Column("stratum", Text),
    Column("weight", sa.Double),
    Column("reviewers", sa.JSON, nullable=False),
    # The labels of a chart that came with the cohort's files and has no assigned reviewer.
    Column("earlier_labels", sa.JSON, nullable=False),
    Column("record", sa.JSON(none_as_null=True)),
)

# Append-only: a changed answer is a new row.
review_answers = Table(
    "review_answers",
    metadata,
    Column("id", Number, primary_key=True),
    Column("round_id", Text, nullable=False),
    Column("number", Number, nullable=False),
    Column("reviewer", Text, nullable=False),
    Column("answer", Text, nullable=False),
    Column("note", Text, nullable=False),
    Column("settles", sa.Boolean, nullable=False),
    Column("entered_by", Text, nullable=False),
    Column("at", Instant, nullable=False, default=now),
    ForeignKeyConstraint(
        ["round_id", "number"],
        ["review_charts.round_id", "review_charts.number"],
        ondelete="CASCADE",
    ),
    Index(None, "round_id", "number"),
)

flagged_patients = Table(
    "flagged_patients",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    Column("rank", Number, primary_key=True),
    Column("patient_id", Text, nullable=False),
    Column("index_date", Text),
    Column("gamma", sa.Double, nullable=False),
    Column("reasons", sa.JSON, nullable=False),
)

weekly_sums = Table(
    "weekly_sums",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", Number, primary_key=True),
    Column("week", sa.Date, primary_key=True),
    Column("sums", sa.JSON, nullable=False),
)

recent_sums = Table(
    "recent_sums",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", Number, primary_key=True),
    Column("blocks", sa.JSON, nullable=False),
    Column("warnings", sa.JSON, nullable=False),
)
