import csv

import pytest

from app.jobs.queue import JobQueue, Upload
from app.store import audit_search, files, jobs
from tests.operations.helpers import finished, install, library_gammas


def test_a_bulk_job_stores_its_scores_and_audits_every_patient(deployment, cohort, models):
    install(deployment, models)
    database = deployment.database
    job = JobQueue(database).submit(
        "score",
        Upload({"cohort": cohort.path}),
        model="heart-failure",
        version=2,
        config={"format": "csv", "options": None},
        actor="analyst",
    )
    deployment.worker()

    job = finished(deployment, job.id)

    assert job.status == "succeeded", job.error
    assert job.summary["rows"] == len(cohort.patients)
    with database.read() as connection:
        result = jobs.result(connection, job)
        audited = audit_search.search(
            connection, action="score", actor="analyst", version=2, limit=1000
        )
    rows = list(csv.DictReader(b"".join(files.chunks(database, result)).decode().splitlines()))
    expected = library_gammas(models[1], cohort.patients)
    assert [float(row["gamma"]) for row in rows] == pytest.approx(expected, abs=1e-6)
    assert sorted(e.patient_id for e in audited) == sorted(p["patient_id"] for p in cohort.patients)
