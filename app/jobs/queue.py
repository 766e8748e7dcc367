"""Put jobs on the DBOS queue, in the transaction that records them."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from dbos import DBOS, DBOSClient, DBOSPortableJSONSerializer

from app.logs import request_id
from app.store import (
    Conflict,
    Database,
    QueueFull,
    audit,
    datasets,
    files,
    jobs,
    leases,
    registry,
    schema,
)
from app.store.database import outages_as_unavailable
from app.store.jobs import JobRecord, Kind

APPLICATION = "score-ehr"
QUEUE = "jobs"
WORKFLOW = "run_job"
# DBOS gives a workflow only to workers of the same version, so this must stay the same in every
# release.
WORKFLOW_VERSION = "1"


@dataclass(frozen=True)
class Upload:
    """Files to store as a new cohort, keyed by `CohortFiles` field.

    With `parent_id`, they add to or replace the files of that stored cohort.
    """

    paths: Mapping[str, Path]
    name: str | None = None
    parent_id: str | None = None


def prepare_database(database: Database) -> None:
    """Migrate the service's and the queue's tables. With auto-migration off, check the schema."""
    schema.prepare(database)
    if database.settings.auto_migrate:
        with outages_as_unavailable():
            DBOS.migrate(database.url.render_as_string(hide_password=False))


def workflow_id(job_id: str, delivery: int) -> str:
    return f"{job_id}/{delivery}"


class JobQueue:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._client = DBOSClient(
            system_database_engine=database.engine,
            application_name=APPLICATION,
            serializer=DBOSPortableJSONSerializer(),
            lazy=True,
            retry_connection_errors=False,
        )

    def submit(
        self,
        kind: Kind,
        cohort: Upload | str,
        *,
        model: str,
        config: dict[str, Any],
        actor: str,
        version: int | None = None,
        idempotency_key: str | None = None,
    ) -> JobRecord:
        """Queue a job on an upload, or on the stored cohort with the given id.

        If the caller has used the idempotency key before, return the job of that earlier request.
        """
        paths = cohort.paths if isinstance(cohort, Upload) else {}
        if idempotency_key is None:
            self.check_room()
        with files.staged(self._database, paths) as parts, self._database.write() as connection:
            source = _digests(connection, cohort, parts) if isinstance(cohort, Upload) else cohort
            fingerprint = _fingerprint([kind, model, version, config, source])
            jobs.lock_queue(connection)
            if earlier := _earlier_job(connection, actor, idempotency_key, fingerprint):
                return earlier
            self._check_room(connection)
            if version is not None:
                registry.get_version(connection, model, version)
            job = jobs.add(
                connection,
                kind=kind,
                model=model,
                version=version,
                config=config,
                dataset_id=self._dataset(connection, cohort, parts, actor).id,
                created_by=actor,
                request_id=request_id.get(),
                idempotency_key=idempotency_key,
                fingerprint=fingerprint,
            )
            self._deliver(connection, job.id, job.delivery)
            action = "train" if kind == "train" else "score.bulk"
            detail = {"job_id": job.id, "dataset_id": job.dataset_id}
            audit.record(connection, audit.Entry(actor, action, model, version, detail=detail))
            return job

    def check_tables(self) -> None:
        """Raise an error if DBOS's tables are missing. They are migrated separately."""
        self._workflow_ids(workflow_ids=["none"])

    def check_room(self) -> None:
        """Raise `QueueFull` early, so that a caller does not upload files only to be rejected."""
        with self._database.read() as connection:
            self._check_room(connection)

    def requeue(self, connection: sa.Connection, job: JobRecord, attempts: int) -> bool:
        """Put a job back on the queue, unless its state has changed since `job` was read."""
        requeued = leases.requeue(connection, job, attempts=attempts)
        if requeued:
            self._deliver(connection, job.id, job.delivery + 1)
        return requeued

    def waiting_workflows(self) -> set[str]:
        """Return the workflow ids of the deliveries that no worker has taken yet."""
        return set(self._workflow_ids(status="ENQUEUED"))

    def forget_workflows(self, created_before: datetime) -> None:
        """Delete DBOS's records of old deliveries. The jobs table keeps their history."""
        old = self._workflow_ids(end_time=created_before.isoformat())
        with self._database.read() as connection:
            live = {workflow_id(job.id, job.delivery) for job in jobs.unfinished(connection)}
        if obsolete := [workflow for workflow in old if workflow not in live]:
            with outages_as_unavailable():
                self._client.delete_workflows(obsolete)

    def _workflow_ids(self, **filters: Any) -> list[str]:
        with outages_as_unavailable():
            workflows = self._client.list_workflows(load_input=False, load_output=False, **filters)
        return [workflow.workflow_id for workflow in workflows]

    def _deliver(self, connection: sa.Connection, job_id: str, delivery: int) -> None:
        self._client.enqueue_in_transaction(
            connection,
            {
                "queue_name": QUEUE,
                "workflow_name": WORKFLOW,
                "workflow_id": workflow_id(job_id, delivery),
                "app_version": WORKFLOW_VERSION,
            },
            job_id,
            delivery,
        )

    def _check_room(self, connection: sa.Connection) -> None:
        limit = self._database.settings.max_queued_jobs
        if jobs.queue_length(connection) >= limit:
            raise QueueFull(f"The queue is full: {limit} jobs are waiting (SCORE_MAX_QUEUED_JOBS).")

    def _dataset(
        self,
        connection: sa.Connection,
        cohort: Upload | str,
        parts: Mapping[str, files.File],
        actor: str,
    ) -> datasets.DatasetRecord:
        if not isinstance(cohort, Upload):
            return datasets.get(connection, cohort)
        days = self._database.settings.dataset_retention_days
        parent = None if cohort.parent_id is None else datasets.get(connection, cohort.parent_id)
        return datasets.add(
            connection, parts, actor=actor, name=cohort.name, retention_days=days, parent=parent
        )


def _digests(
    connection: sa.Connection, upload: Upload, parts: Mapping[str, files.File]
) -> dict[str, str]:
    inherited = datasets.get(connection, upload.parent_id).files if upload.parent_id else {}
    return {part: file.sha256 for part, file in {**inherited, **parts}.items()}


def _fingerprint(request: object) -> str:
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


def _earlier_job(
    connection: sa.Connection, actor: str, key: str | None, fingerprint: str
) -> JobRecord | None:
    earlier = None if key is None else jobs.with_idempotency_key(connection, actor, key)
    if earlier is not None and earlier.fingerprint != fingerprint:
        raise Conflict(f"This Idempotency-Key was used for a different request (job {earlier.id}).")
    return earlier
