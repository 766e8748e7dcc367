"""Drive jobs and the registry through the database, where a test needs no server for it."""

import json
import time
from pathlib import Path

from app.jobs.queue import JobQueue, Upload
from app.jobs.workspace import Workspace
from app.store import jobs, registry
from score_ehr.features.patient import Patient
from tests.harness.deployment import FINISHED
from tests.harness.processes import has_ended, wait_until


def submit(deployment, cohort, path=None, **changes):
    config = cohort.config | changes
    upload = Upload({"cohort": path or cohort.path})
    queue = JobQueue(deployment.database)
    return queue.submit("train", upload, model=config["model"], config=config, actor="admin").id


def read_job(deployment, job_id):
    with deployment.database.read() as connection:
        return jobs.get(connection, job_id)


def finished(deployment, job_id):
    wait_until(lambda: read_job(deployment, job_id).status in FINISHED, "the job to finish")
    return read_job(deployment, job_id)


def versions(deployment):
    with deployment.database.read() as connection:
        return [v for model in registry.catalog(connection).values() for v in model.versions]


def install(deployment, models):
    """Store the models as versions 1, 2, ... and promote the first."""
    with deployment.database.write() as connection:
        for model in models:
            name, description = model.config.model, registry.Description.of(model)
            registry.add_version(connection, name, model.to_bytes(), description, actor="admin")
        registry.set_alias(connection, name, "production", 1, actor="admin")


def library_gammas(model, patients):
    return [score.gamma for score in model.score_patients([Patient(**p) for p in patients])]


def job_process(worker):
    """Wait for the task of a worker or server that was started with `fork_tasks=False`."""

    def find():
        running = (child for child in worker.descendants() if not has_ended(child))
        return next(
            (child for child in running if "app.jobs.task_process" in child.cmdline()), None
        )

    return worker.wait_for(find, "a job's process")


def freeze_mid_training(worker):
    """Suspend the job's process once it reports progress, so that it cannot finish first."""
    process = job_process(worker)
    workspace = Workspace(Path(process.cmdline()[-1]))

    def under_way():
        return workspace.progress.exists() and json.loads(workspace.progress.read_text())[1] > 0

    while not under_way():  # `wait_until` polls too slowly, and might miss the whole training
        assert not has_ended(process)
        time.sleep(0.01)
    process.suspend()
    assert not workspace.outcome.exists()
    return process, workspace
