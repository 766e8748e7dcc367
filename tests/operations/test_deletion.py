"""A deleted cohort's ids stay in the audit, and nowhere else."""

import json
import subprocess

import sqlalchemy as sa

MARK = "mrn-7c1f"


def places_of(deployment, mark):
    """Return the tables that contain the marker, including the queue's."""
    found = set()
    with deployment.database.read() as connection:
        tables = sa.inspect(connection)
        for schema in [None] if deployment.database.is_sqlite else [None, "dbos"]:
            for name in tables.get_table_names(schema):
                rows = connection.exec_driver_sql(
                    f"SELECT * FROM {'.'.join(filter(None, (schema, name)))}"
                )
                found |= {name for row in rows if mark in repr(tuple(row))}
    return found


def test_no_id_outlives_its_cohort(deployment, cohort):
    header, *rows = cohort.path.read_text().splitlines()
    content = "\n".join([header, *(f"{MARK}{row}" for row in rows)]).encode()
    server = deployment.serve()
    stored = server.admin.post("/datasets", files={"cohort": content}).json()["id"]

    def job(path, config, **files):
        answer = server.admin.post(
            path, files={**files, "config": (None, json.dumps(config | {"dataset_id": stored}))}
        )
        return server.wait_for_job(answer.json()["job_id"])

    mapped = job("/train", cohort.config, code_map=b"source,target\nI50.9,PheCode:428.2\n")
    failed = job("/train", cohort.config, patients=b"patient_id,label\nnobody,1\n")
    assert (mapped["status"], MARK in failed["error"]["message"]) == ("succeeded", True)
    assert places_of(deployment, MARK) == {"file_chunks", "jobs"}
    with deployment.database.read() as connection:
        assert connection.scalar(sa.text("SELECT sum(size) FROM files")) < 2 * len(content)

    assert server.admin.delete(f"/datasets/{stored}").status_code == 204

    assert places_of(deployment, MARK) == set()
    assert server.admin.get("/datasets").json()["datasets"] == []
    if (
        deployment.database.is_sqlite
    ):  # read by another process, since closing a file drops its locks
        files = list(deployment.settings.data_dir.iterdir())
        assert len(files) == 3
        assert subprocess.run(["grep", "-q", MARK, *files]).returncode == 1
