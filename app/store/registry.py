"""Model versions, which never change, and the aliases that point at them."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self

import sqlalchemy as sa

from app.store import audit
from app.store.database import lock, upsert
from app.store.errors import NotFound
from app.store.tables import alias_moves, aliases, model_versions

if TYPE_CHECKING:
    from score_ehr.persistence.lineage import Lineage
    from score_ehr.report.schema import Report
    from score_ehr.scoring.phenotype_model import ExpectedInputs, PhenotypeModel

PRODUCTION = "production"


@dataclass(frozen=True)
class Description:
    """A model file's metadata, stored beside it so that listings do not need to open the file."""

    config: dict[str, Any]
    inputs: "ExpectedInputs"
    report: "Report"
    lineage: "Lineage"

    @classmethod
    def of(cls, model: "PhenotypeModel") -> Self:
        return cls(**model.describe())


@dataclass(frozen=True)
class Version:
    model: str
    version: int
    created_at: datetime
    created_by: str
    job_id: str | None
    dataset_id: str | None
    shared_sha256: str | None  # identifies its panel, if it is a member of one


@dataclass
class ModelRecord:
    versions: list[int] = field(default_factory=list)
    aliases: dict[str, int] = field(default_factory=dict)

    def aliases_of(self, version: int) -> list[str]:
        return sorted(alias for alias, target in self.aliases.items() if target == version)


@dataclass(frozen=True)
class AliasMoveRecord:
    id: int
    at: datetime
    actor: str
    model: str
    alias: str
    version: int
    previous_version: int | None


_JOB_ID = sa.func.coalesce(model_versions.c.job_id, model_versions.c.panel_job_id)
_VERSIONS = sa.select(
    *(_JOB_ID if f.name == "job_id" else model_versions.c[f.name] for f in fields(Version))
)
_CATALOG = (
    sa.select(model_versions.c.model, model_versions.c.version, aliases.c.alias)
    .select_from(model_versions.outerjoin(aliases))
    .order_by(model_versions.c.model, model_versions.c.version)
)


def catalog(connection: sa.Connection) -> dict[str, ModelRecord]:
    """Return every model's versions and aliases, in one query that is cheap enough to poll."""
    models: dict[str, ModelRecord] = {}
    for name, version, alias in connection.execute(_CATALOG):
        model = models.setdefault(name, ModelRecord())
        if version not in model.versions[-1:]:
            model.versions.append(version)
        if alias is not None:
            model.aliases[alias] = version
    return models


def production_version(connection: sa.Connection, model: str) -> int | None:
    return connection.scalar(sa.select(aliases.c.version).filter_by(model=model, alias=PRODUCTION))


def add_version(
    connection: sa.Connection,
    model: str,
    content: bytes,
    description: Description,
    *,
    actor: str,
    job_id: str | None = None,
    dataset_id: str | None = None,
    parent: int | None = None,
    shared_sha256: str | None = None,
) -> int:
    """Store a model file under the model's next number. With no job or parent, it is an import."""
    lock(connection, f"model:{model}")
    latest = sa.select(sa.func.max(model_versions.c.version)).where(model_versions.c.model == model)
    version = (connection.scalar(latest) or 0) + 1
    connection.execute(
        model_versions.insert().values(
            model=model,
            version=version,
            created_by=actor,
            job_id=None if shared_sha256 else job_id,
            panel_job_id=job_id if shared_sha256 else None,
            shared_sha256=shared_sha256,
            dataset_id=dataset_id,
            content=content,
            **vars(description),
        )
    )
    detail: dict[str, Any] | None
    action, detail = "import", None
    if job_id:
        action, detail = "version.create", {"job_id": job_id}
    elif parent:
        action, detail = "recalibrate", {"parent": parent}
    audit.record(connection, audit.Entry(actor, action, model, version, detail=detail))
    return version


def list_versions(connection: sa.Connection, model: str) -> list[Version]:
    """Return a model's versions, newest first."""
    query = _VERSIONS.filter_by(model=model).order_by(model_versions.c.version.desc())
    versions = [Version(*row) for row in connection.execute(query)]
    if not versions:
        raise NotFound(f"There is no model named {model!r}.")
    return versions


def get_version(connection: sa.Connection, model: str, version: int) -> Version:
    return Version(*_version_row(connection, _VERSIONS, model, version))


def describe(connection: sa.Connection, model: str, version: int) -> Description:
    query = sa.select(*(model_versions.c[column.name] for column in fields(Description)))
    return Description(*_version_row(connection, query, model, version))


def stored_file(connection: sa.Connection, model: str, version: int) -> tuple[bytes, str | None]:
    """Return the model file, and the SHA-256 of any panel's shared part that it leaves out."""
    query = sa.select(model_versions.c.content, model_versions.c.shared_sha256)
    row = _version_row(connection, query, model, version)
    return row.content, row.shared_sha256


def set_alias(
    connection: sa.Connection, model: str, alias: str, version: int, *, actor: str
) -> int | None:
    """Point an alias at a version, and return where it pointed before."""
    lock(connection, f"model:{model}")
    get_version(connection, model, version)
    previous = connection.scalar(sa.select(aliases.c.version).filter_by(model=model, alias=alias))
    if previous == version:
        return previous
    target = {"model": model, "alias": alias, "version": version}
    connection.execute(
        upsert(connection, aliases)
        .values(target)
        .on_conflict_do_update(index_elements=["model", "alias"], set_={"version": version})
    )
    connection.execute(
        alias_moves.insert().values(actor=actor, previous_version=previous, **target)
    )
    detail = {"alias": alias, "previous_version": previous}
    audit.record(connection, audit.Entry(actor, "promote", model, version, detail=detail))
    return previous


def delete_alias(connection: sa.Connection, model: str, alias: str, *, actor: str) -> None:
    lock(connection, f"model:{model}")
    removal = aliases.delete().filter_by(model=model, alias=alias).returning(aliases.c.version)
    if (version := connection.scalar(removal)) is None:
        raise NotFound(f"Model {model!r} has no alias {alias!r}.")
    audit.record(
        connection, audit.Entry(actor, "alias.delete", model, version, detail={"alias": alias})
    )


def alias_history(
    connection: sa.Connection,
    model: str,
    alias: str | None = None,
    *,
    before: int | None = None,
    limit: int = 100,
) -> list[AliasMoveRecord]:
    """Return alias moves, newest first. For the next page, pass the last id as `before`."""
    query = alias_moves.select().filter_by(model=model)
    if alias is not None:
        query = query.filter_by(alias=alias)
    if before is not None:
        query = query.where(alias_moves.c.id < before)
    rows = connection.execute(query.order_by(alias_moves.c.id.desc()).limit(limit))
    return [AliasMoveRecord(*row) for row in rows]


def _version_row(connection: sa.Connection, query: sa.Select, model: str, version: int) -> sa.Row:
    row = connection.execute(query.filter_by(model=model, version=version)).first()
    if row is None:
        raise NotFound(f"Model {model!r} has no version {version}.")
    return row
