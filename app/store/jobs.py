"""Add, look up, list and cancel jobs, and manage their results."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, cast

import sqlalchemy as sa
from typing_extensions import TypedDict

from app.store import audit, files
from app.store.column_types import new_id, now
from app.store.database import lock
from app.store.errors import Conflict, NotFound
from app.store.tables import flagged_patients, jobs, model_versions

if TYPE_CHECKING:
    from score_ehr.scoring.patient_score import CodeEffect
    from score_ehr.workflows.predict import FlaggedRow

Kind = Literal["train", "score"]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]

UNFINISHED = jobs.c.status.in_(("queued", "running"))
_REDACTED = "This message was deleted with the cohort, because it may have quoted its data."


class JobFailure(TypedDict):
    """Why a job failed, and the place in its input if the input was the cause."""

    code: str
    message: str
    field: str | None
    row: int | None
    column: str | None


class PhenotypeOutcome(TypedDict):
    """What a panel's job made of one definition: a version of a model, or else an `error`."""

    name: str
    model: str | None
    version: int | None
    error: str | None


class RankedPatient(TypedDict):
    rank: int
    patient_id: str
    index_date: str | None
    gamma: float
    reasons: "list[CodeEffect]"


@dataclass(frozen=True)
class JobRecord:
    id: str
    kind: Kind
    status: Status
    model: str
    version: int | None
    dataset_id: str
    config: dict[str, Any]
    progress: float
    stage: str | None
    error: JobFailure | None
    summary: dict[str, Any] | None
    result_file_id: str | None
    created_at: datetime
    created_by: str
    started_at: datetime | None
    finished_at: datetime | None
    request_id: str | None
    idempotency_key: str | None
    fingerprint: str
    attempts: int
    delivery: int
    heartbeats: int
    phenotypes: list[PhenotypeOutcome] | None


def lock_queue(connection: sa.Connection) -> None:
    """Keep other replicas from adding jobs until this transaction ends."""
    lock(connection, "queue")


def add(connection: sa.Connection, **columns: Any) -> JobRecord:
    insert = jobs.insert().values(id=new_id(), status="queued", **columns)
    return JobRecord(**connection.execute(insert.returning(jobs)).mappings().one())


def get(connection: sa.Connection, job_id: str) -> JobRecord:
    row = connection.execute(jobs.select().filter_by(id=job_id)).mappings().first()
    if row is None:
        raise NotFound(f"There is no job {job_id!r}.")
    return JobRecord(**row)


def with_idempotency_key(connection: sa.Connection, actor: str, key: str) -> JobRecord | None:
    query = jobs.select().filter_by(created_by=actor, idempotency_key=key)
    row = connection.execute(query).mappings().first()
    return None if row is None else JobRecord(**row)


def search(
    connection: sa.Connection,
    *,
    status: Status | None = None,
    kind: Kind | None = None,
    model: str | None = None,
    limit: int = 100,
    offset: int = 0,
) -> list[JobRecord]:
    """Return a page of matching jobs, newest first."""
    filters = {"status": status, "kind": kind}
    query = jobs.select().filter_by(**{k: v for k, v in filters.items() if v is not None})
    if model is not None:
        panel_jobs = sa.select(model_versions.c.panel_job_id).filter_by(model=model)
        query = query.where((jobs.c.model == model) | jobs.c.id.in_(panel_jobs))
    query = query.order_by(jobs.c.created_at.desc(), jobs.c.id).limit(limit).offset(offset)
    return [JobRecord(**row) for row in connection.execute(query).mappings()]


def counts(connection: sa.Connection) -> dict[tuple[Kind, Status], int]:
    query = sa.select(jobs.c.kind, jobs.c.status, sa.func.count()).group_by("kind", "status")
    return {(kind, status): count for kind, status, count in connection.execute(query)}


def queue_length(connection: sa.Connection) -> int:
    query = sa.select(sa.func.count()).where(jobs.c.status == "queued")
    return connection.execute(query).scalar_one()


def unfinished(connection: sa.Connection) -> list[JobRecord]:
    return [
        JobRecord(**row) for row in connection.execute(jobs.select().where(UNFINISHED)).mappings()
    ]


def unfinished_on(connection: sa.Connection, dataset_id: str) -> str | None:
    return connection.scalar(
        sa.select(jobs.c.id).where(UNFINISHED, jobs.c.dataset_id == dataset_id).limit(1)
    )


def cancel(connection: sa.Connection, job_id: str, *, actor: str) -> JobRecord:
    """Mark a job as cancelled. Its worker stops the computation at the next heartbeat."""
    update = jobs.update().where(jobs.c.id == job_id, UNFINISHED)
    changed = connection.execute(update.values(status="cancelled", finished_at=now())).rowcount
    job = get(connection, job_id)
    if job.status != "cancelled":
        raise Conflict(f"Job {job_id} has already {job.status}.")
    if changed:
        audit.record(connection, audit.Entry(actor, "cancel", job.model, detail={"job_id": job.id}))
    return job


def result(connection: sa.Connection, job: JobRecord) -> files.File:
    """Return the file that holds a bulk job's scores."""
    if job.kind != "score":
        raise NotFound(f"Job {job.id} is a training job, so its result is a model version.")
    if job.status != "succeeded":
        raise Conflict(f"Job {job.id} has no scores: its status is {job.status}.")
    if job.result_file_id is None:
        raise NotFound(f"The scores of job {job.id} have expired or were deleted with the cohort.")
    return files.get(connection, job.result_file_id)


def add_flagged(connection: sa.Connection, job: JobRecord, patients: "list[FlaggedRow]") -> None:
    if patients:
        rows = [
            {**patient, "job_id": job.id, "rank": rank} for rank, patient in enumerate(patients, 1)
        ]
        connection.execute(flagged_patients.insert(), rows)


def flagged(
    connection: sa.Connection, job: JobRecord, *, limit: int, offset: int
) -> list[RankedPatient]:
    result(connection, job)
    if not job.config.get("details"):
        raise NotFound(f"Job {job.id} has no list of flagged patients. Score again with `details`.")
    columns = [column for column in flagged_patients.c if column.name != "job_id"]
    query = sa.select(*columns).filter_by(job_id=job.id).order_by("rank")
    rows = connection.execute(query.limit(limit).offset(offset)).mappings()
    return [cast(RankedPatient, dict(row)) for row in rows]


def detach_results_of(connection: sa.Connection, dataset_id: str) -> list[str]:
    return _detach_results(connection, jobs.c.dataset_id == dataset_id)


def redact_messages(connection: sa.Connection, dataset_id: str) -> None:
    """Remove text that may hold patient data from the errors and summaries of a cohort's jobs.

    A message can quote a cell, and the unknown codes of a misread file can be any values.
    """
    query = sa.select(jobs.c.id, jobs.c.error, jobs.c.summary, jobs.c.phenotypes)
    rows = connection.execute(query.filter_by(dataset_id=dataset_id)).all()
    for job_id, error, summary, phenotypes in rows:
        if error and error["code"] in ("invalid_input", "limit_exceeded"):
            error |= {"message": _REDACTED, "column": None}
        if summary:
            warnings = [warning | {"message": _REDACTED} for warning in summary["warnings"]]
            summary |= {"unknown_codes": [], "warnings": warnings}
        for phenotype in phenotypes or ():
            if phenotype["error"]:
                phenotype["error"] = _REDACTED
        update = jobs.update().filter_by(id=job_id)
        connection.execute(update.values(error=error, summary=summary, phenotypes=phenotypes))


def detach_results_before(connection: sa.Connection, moment: datetime) -> list[str]:
    return _detach_results(connection, jobs.c.finished_at < moment)


def _detach_results(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> list[str]:
    """Make these jobs' scores unavailable, and return the files for `files.discard`."""
    condition &= jobs.c.result_file_id.is_not(None)
    file_ids = list(connection.scalars(sa.select(jobs.c.result_file_id).where(condition)))
    if file_ids:
        of_these_jobs = flagged_patients.c.job_id.in_(sa.select(jobs.c.id).where(condition))
        connection.execute(flagged_patients.delete().where(of_these_jobs))
        connection.execute(jobs.update().where(condition).values(result_file_id=None))
    return file_ids
