"""One database and the `score-ehr` processes that use it."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial
from pathlib import Path

import httpx
import sqlalchemy as sa

from app.jobs.queue import prepare_database
from app.settings import Settings
from app.store import Database, keys
from tests.harness.fork_server import CAN_FORK, ForkedProcess
from tests.harness.postgres import MIGRATOR, SERVER
from tests.harness.processes import PATIENCE, Process, free_port

PROGRAM = Path(sys.executable).with_name("score-ehr")
FINISHED = ("succeeded", "failed", "cancelled")
# Without bytecode, each process would spend seconds compiling its imports.
NOT_INHERITED = ("SCORE_", "PG", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE")

# Tests share a busy machine. With these settings jobs start promptly and run at normal priority,
# and a slow database is not treated as an outage.
TEST_SETTINGS = {
    "job_heartbeat_seconds": 0.25,
    "job_sweep_seconds": 0.5,
    "job_nice": 0,
    "job_threads": 1,
    "database_timeout_seconds": 20,
}


class Server(Process):
    def __init__(self, command, *, port, admin_key, **options):
        super().__init__(command, **options)
        self.url = f"http://127.0.0.1:{port}"
        self._admin_key = admin_key
        self._clients = ExitStack()

    def client(self, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        client = httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False)
        return self._clients.enter_context(client)

    @cached_property
    def admin(self):
        return self.client(self._admin_key())

    def wait_until_ready(self):
        anonymous = self.client()

        def ready():
            with suppress(httpx.TransportError):
                return anonymous.get("/health/ready").status_code == 200

        self.wait_for(ready, "readiness")
        return self

    def submit(self, cohort, **config):
        """Start a training, and return the job's id."""
        with Path(cohort).open("rb") as file:
            response = self.admin.post(
                "/train", files={"cohort": file}, data={"config": json.dumps(config)}
            )
        assert response.status_code == 202, response.text
        return response.json()["job_id"]

    def wait_for_job(self, job_id, status=None):
        """Wait until the job has this status or has finished, and return it."""

        def reached():
            job = self.admin.get(f"/jobs/{job_id}").raise_for_status().json()
            return job if job["status"] in (status, *FINISHED) else None

        return self.wait_for(reached, f"job {job_id}")

    def train(self, cohort, **config):
        """Train, and return the finished job, whether or not it succeeded."""
        return self.wait_for_job(self.submit(cohort, **config))

    def close(self):
        self._clients.close()
        super().close()


class Deployment:
    """A deployment, used as a context manager. Keyword arguments of all methods are settings.

    With `forked`, its commands come from the fork server instead of from new interpreters. So do
    the tasks of a server or a worker, unless it is started with `fork_tasks=False`.
    """

    def __init__(self, folder, *, program=PROGRAM, forked=False, **settings):
        self.folder = Path(folder)
        self.temporary = self.folder / "tmp"
        self.temporary.mkdir(parents=True)
        self._program = program
        self._is_forked = forked and CAN_FORK
        self._settings = {**TEST_SETTINGS, "data_dir": self.folder / "data", **settings}
        self._numbers = itertools.count(1)
        self._cleanup = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    @cached_property
    def settings(self):
        return Settings(**{"database_url": None, **self._settings})

    @cached_property
    def database(self):
        """The migrated database, opened in this process."""
        database = self._cleanup.enter_context(closing(Database(self.settings)))
        prepare_database(database)
        return database

    def as_owner(self, statement):
        """Run a statement as the database's owner, who has more privileges than the server."""
        url = self.database.url
        owner = url.set(username=MIGRATOR) if url.username == SERVER else url
        with sa.create_engine(owner, poolclass=sa.NullPool).begin() as connection:
            connection.exec_driver_sql(statement)

    @cached_property
    def admin_key(self):
        return self.create_key("admin", "admin")

    def create_key(self, name, role):
        with self.database.write() as connection:
            return keys.create(connection, name, role)

    def environment(self, **settings):
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(NOT_INHERITED)
        }
        score_variables = {
            f"SCORE_{name.upper()}": ",".join(value) if isinstance(value, tuple) else str(value)
            for name, value in (self._settings | settings).items()
            if value is not None
        }
        return inherited | {"TMPDIR": str(self.temporary)} | score_variables

    def run(self, *arguments, **settings):
        """Run a `score-ehr` command, and wait for it to end."""
        command = [self._program, *map(str, arguments)]
        with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
            process = self._launcher()(
                command,
                env=self.environment(**settings),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
            )
            try:
                status = process.wait(PATIENCE)
            finally:
                process.kill()
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())

    def start(self, command, env, kind=Process, **options):
        """Start any command, and leave it running until the deployment ends."""
        log_path = self.folder / f"process-{next(self._numbers)}.log"
        process = kind(command, env=env, cwd=self.folder, log_path=log_path, **options)
        return self._cleanup.enter_context(closing(process))

    def serve(self, *flags, wait=True, fork_tasks=True, **settings):
        port = free_port()
        command = [self._program, "serve", "--port", str(port), *flags]
        env = self.environment(**settings)
        launch = self._launcher(fork_tasks)
        server = self.start(
            command, env, Server, launch=launch, port=port, admin_key=lambda: self.admin_key
        )
        return server.wait_until_ready() if wait else server

    def worker(self, *, wait=True, fork_tasks=True, **settings):
        env, launch = self.environment(**settings), self._launcher(fork_tasks)
        process = self.start([self._program, "worker"], env, launch=launch)
        if wait:
            process.wait_for_event("worker started")
        return process

    def _launcher(self, fork_tasks=False):
        if not self._is_forked:
            return subprocess.Popen
        return partial(ForkedProcess, fork_tasks=fork_tasks)
