"""Store a job's results in the transaction that marks it as succeeded, so that it happens once."""

import itertools
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from app.jobs.task_outputs import BulkScores, NewModel, NewPanel
from app.jobs.workspace import Workspace
from app.store import Database, audit, files, jobs, leases, panels, registry, score_totals
from app.store.jobs import JobRecord, PhenotypeOutcome
from score_ehr.scoring.drift import ScoreTotals

AUDIT_ROWS_PER_COMMIT = 2000


def store_version(
    database: Database, job: JobRecord, workspace: Workspace, outcome: NewModel
) -> bool:
    """Store the trained model. Return False if this worker no longer holds the job."""
    content = workspace.model.read_bytes()
    with database.write() as connection:
        if not leases.succeed(connection, job):
            return False
        version = registry.add_version(
            connection,
            job.model,
            content,
            registry.Description(**outcome["description"]),
            actor=job.created_by,
            job_id=job.id,
            dataset_id=job.dataset_id,
        )
        leases.attach(connection, job, version=version)
        if job.config.get("promote"):
            registry.set_alias(
                connection, job.model, registry.PRODUCTION, version, actor=job.created_by
            )
    return True


def store_panel(
    database: Database, job: JobRecord, workspace: Workspace, outcome: NewPanel
) -> bool:
    """Store all the members or none. Return False if this worker no longer holds the job."""
    models, failures = outcome["models"], outcome["failures"]
    with database.write() as connection:
        if not leases.succeed(connection, job):
            return False
        versions = panels.add_members(
            connection,
            outcome["shared_sha256"],
            workspace.shared_part.read_bytes(),
            _members(workspace, models.values()),
            actor=job.created_by,
            job_id=job.id,
            dataset_id=job.dataset_id,
        )
        phenotypes = [
            PhenotypeOutcome(
                name=name,
                model=models.get(name),
                version=versions[models[name]] if name in models else None,
                error=failures.get(name),
            )
            for name in job.config["phenotypes"]
        ]
        leases.attach(connection, job, phenotypes=phenotypes)
        if job.config.get("promote"):
            for model, version in versions.items():
                registry.set_alias(
                    connection, model, registry.PRODUCTION, version, actor=job.created_by
                )
    return True


def _members(workspace: Workspace, models: Iterable[str]) -> Iterator[panels.NewMember]:
    """Read one member at a time, because a panel may have thousands."""
    for number, model in enumerate(models):
        file, description = workspace.member_files(number)
        fields = json.loads(description.read_text())
        yield panels.NewMember(model, file.read_bytes(), registry.Description(**fields))


def store_scores(
    database: Database, job: JobRecord, workspace: Workspace, outcome: BulkScores
) -> bool:
    """Store a bulk job's scores. Return False if this worker no longer holds the job."""
    # Audit first, so that no score can be downloaded before its audit row is committed.
    if database.settings.audit == "database":
        with closing(audit.Writer(database)) as writer:
            entries = _scored_patients(job, workspace.patient_ids)
            while batch := list(itertools.islice(entries, AUDIT_ROWS_PER_COMMIT)):
                writer.write(batch)
    scores = {"scores": workspace.scores}
    with files.staged(database, scores) as stored, database.write() as connection:
        if not leases.succeed(connection, job):
            return False
        leases.attach(
            connection, job, summary=outcome["summary"], result_file_id=stored["scores"].id
        )
        jobs.add_flagged(connection, job, outcome["flagged"])
        assert job.version is not None
        score_totals.add(
            connection,
            job.model,
            job.version,
            [ScoreTotals(**outcome["totals"])],
            outcome["training_rates"],
        )
    return True


def _scored_patients(job: JobRecord, patient_ids: Path) -> Iterator[audit.Entry]:
    with patient_ids.open() as lines:
        for line in lines:
            yield audit.Entry(
                job.created_by,
                "score",
                job.model,
                job.version,
                patient_id=json.loads(line),
                detail={"job_id": job.id},
            )
