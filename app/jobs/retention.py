"""Delete expired patient data, and files that dead processes left behind."""

from contextlib import suppress
from datetime import timedelta

from app.jobs.queue import JobQueue
from app.jobs.workspace import remove_abandoned_workspaces
from app.store import Conflict, Database, NotFound, datasets, files, jobs
from app.store.column_types import now

ACTOR = "system:retention"
# Much longer than it takes to copy the largest upload.
ABANDONED_AFTER = timedelta(hours=6)


def enforce_retention(database: Database, queue: JobQueue) -> None:
    settings = database.settings
    remove_abandoned_workspaces()

    with database.read() as connection:
        expired = datasets.expired(connection, settings.dataset_retention_days)
    for dataset_id in expired:
        with suppress(Conflict, NotFound):  # a job still needs it, or another worker deleted it
            datasets.delete(database, dataset_id, actor=ACTOR)

    with database.write() as connection:
        cutoff = now() - timedelta(days=settings.result_retention_days)
        results = jobs.detach_results_before(connection, cutoff)
    files.discard(database, results)

    files.discard_abandoned(database, now() - ABANDONED_AFTER)
    database.erase_deleted()  # a long read may have blocked this when a cohort was deleted
    queue.forget_workflows(now() - ABANDONED_AFTER)
