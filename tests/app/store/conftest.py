import pytest

from app.jobs.queue import JobQueue, Upload


@pytest.fixture
def database(deployment):
    return deployment.database


@pytest.fixture
def upload(tmp_path):
    path = tmp_path / "cohort.csv"
    path.write_text("patient_id,label,a\np1,1,2\n")
    return Upload({"cohort": path}, name="cohort.csv")


@pytest.fixture
def submit(database, upload):
    def submit(cohort=upload, kind="train", **options):
        request = {"model": "m", "config": {}, "actor": "admin"} | options
        return JobQueue(database).submit(kind, cohort, **request)

    return submit
