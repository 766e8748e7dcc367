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
    draw = {"version": 1, "definition": "Any", "reviewers": ["ana"], "count": 5}
    draw |= {"model": mapped["model"], "dataset_id": stored}
    assert server.admin.post("/rounds", json=draw).status_code == 201
    with deployment.database.read() as connection:
        uploads = "SELECT sum(size) FROM files WHERE id NOT IN (SELECT file_id FROM cache_entries)"
        assert connection.scalar(sa.text(uploads)) < 2 * len(content)
        assert connection.scalar(sa.text("SELECT count(*) FROM cache_entries"))

    assert server.admin.delete(f"/datasets/{stored}").status_code == 204

    assert places_of(deployment, MARK) == set()
    with deployment.database.read() as connection:  # the cache is compressed, which hides the ids
        assert not connection.scalar(sa.text("SELECT count(*) FROM file_chunks"))
    assert server.admin.get("/datasets").json()["datasets"] == []
    if (
        deployment.database.is_sqlite
    ):  # read by another process, since closing a file drops its locks
        files = list(deployment.settings.data_dir.iterdir())
        assert len(files) == 3
        assert subprocess.run(["grep", "-q", MARK, *files]).returncode == 1
