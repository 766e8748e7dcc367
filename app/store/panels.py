"""Panels: model versions that share a label-free fit, which is stored once."""

from collections.abc import Iterable
from dataclasses import dataclass

import sqlalchemy as sa

from app.store import registry
from app.store.database import lock, upsert
from app.store.errors import NotFound
from app.store.tables import model_versions, shared_parts


@dataclass(frozen=True)
class NewMember:
    """`content` is the result of `PhenotypeModel.to_member_bytes`."""

    model: str
    content: bytes
    description: registry.Description


def add_members(
    connection: sa.Connection,
    sha256: str,
    shared: bytes,
    members: Iterable[NewMember],
    *,
    actor: str,
    job_id: str | None = None,
    dataset_id: str | None = None,
) -> dict[str, int]:
    """Store each member as the next version of its model, and return the numbers by model."""
    lock(connection, "panels")  # two panels could otherwise lock their models in opposite orders
    insert = upsert(connection, shared_parts).values(sha256=sha256, content=shared)
    connection.execute(insert.on_conflict_do_nothing())
    return {
        new.model: registry.add_version(
            connection,
            new.model,
            new.content,
            new.description,
            actor=actor,
            job_id=job_id,
            dataset_id=dataset_id,
            shared_sha256=sha256,
        )
        for new in members
    }


def shared_part(connection: sa.Connection, sha256: str) -> bytes:
    query = sa.select(shared_parts.c.content).filter_by(sha256=sha256)
    return connection.execute(query).scalar_one()


def member(connection: sa.Connection, model: str, version: int | None) -> registry.Version:
    """Return this version, or else the model's newest one that is a member of a panel."""
    versions = (
        registry.list_versions(connection, model)
        if version is None
        else [registry.get_version(connection, model, version)]
    )
    for candidate in versions:
        if candidate.shared_sha256:
            return candidate
    subject = f"Model {model!r}" if version is None else f"Version {version} of {model!r}"
    raise NotFound(f"{subject} is not a member of a panel, so phenotypes cannot be added to it.")


def label_and_ignored_columns(connection: sa.Connection, sha256: str) -> list[str]:
    """Return the columns that any member of the panel reads as its label, or ignores."""
    configs = connection.scalars(sa.select(model_versions.c.config).filter_by(shared_sha256=sha256))
    return sorted({name for config in configs for name in (config["label"], *config["ignore"])})
