"""A temporary PostgreSQL cluster on loopback. It works for root and for an ordinary user."""

import itertools
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path

import psutil
import psycopg

from app.jobs.queue import prepare_database
from app.settings import Settings
from app.store import Database
from app.store.postgres_privileges import grant_to
from tests.harness.processes import PATIENCE, free_port, has_ended, wait_until

USER = "score"
# Neither is a superuser. They are set up as docs/operations.md says.
MIGRATOR, SERVER = "score_migrate", "score_serve"


def find_binaries():
    """Return the folder of the server's programs, or None. Debian keeps them off the PATH."""
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    initdb_paths = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    return max(
        (path.parent for path in initdb_paths), key=lambda p: float(p.parent.name), default=None
    )


class PostgresCluster:
    """A cluster, used as a context manager. Commits are synced to disk only if `durable`."""

    def __init__(self, *, durable=False):
        self.port = free_port()
        self.password = secrets.token_hex(12)
        self._durable = durable
        self._binaries = find_binaries()
        self._numbers = itertools.count(1)
        self._server = None
        # PostgreSQL refuses to run as root, and pytest's folders are closed to other users.
        self._folder = Path(tempfile.mkdtemp(prefix="score-ehr-postgres-"))
        self._as_owner = {"cwd": self._folder}
        if os.geteuid() == 0:
            owner = pwd.getpwnam("nobody")
            os.chown(self._folder, owner.pw_uid, owner.pw_gid)
            self._as_owner |= {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []}

    def __enter__(self):
        password_file = self._folder / "password"
        password_file.write_text(self.password)
        password_file.chmod(0o644)
        options = ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]
        subprocess.run(
            [self._binaries / "initdb", "-U", USER, f"--pwfile={password_file}", *options, "data"],
            check=True,
            stdout=subprocess.DEVNULL,
            **self._as_owner,
        )
        self.start()
        for role in (MIGRATOR, SERVER):
            self.execute(f"CREATE ROLE {role} LOGIN PASSWORD '{self.password}'")
        return self

    def __exit__(self, *_):
        if self._server.poll() is None:
            self.resume()
            self.stop(crash=True)
        shutil.rmtree(self._folder)

    def start(self):
        options = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "max_connections": 200,
            "fsync": "on" if self._durable else "off",
        }
        flags = [f"--{name}={value}" for name, value in options.items()]
        with (self._folder / "log").open("ab") as log:
            self._server = subprocess.Popen(
                [self._binaries / "postgres", "-D", "data", *flags],
                stdout=log,
                stderr=log,
                **self._as_owner,
            )
        wait_until(self._accepts_connections, "PostgreSQL to start")

    def stop(self, *, crash=False):
        """Shut down cleanly. With `crash`, stop immediately, so that recovery is needed."""
        self._server.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
        self._server.wait(PATIENCE)

    def pause(self):
        """Freeze the server: connections stay open, and nothing answers."""
        self._signal_all(signal.SIGSTOP)

    def resume(self):
        self._signal_all(signal.SIGCONT)

    def kill(self):
        """Send SIGKILL to the server and all its backends."""
        backends = psutil.Process(self._server.pid).children()
        self._signal_all(signal.SIGKILL, backends)
        self._server.wait(PATIENCE)
        wait_until(lambda: all(map(has_ended, backends)), "the backends to end")

    def url(self, database, role=USER):
        return f"postgresql://{role}:{self.password}@127.0.0.1:{self.port}/{database}"

    def execute(self, statement, database="postgres"):
        """Run a statement as the superuser, and return its rows if it has any."""
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            connection.execute("SET default_transaction_read_only = off")
            cursor = connection.execute(statement)
            return cursor.description and cursor.fetchall()

    def new_database(self, name=None, template="template1"):
        """Create a database, by default an empty one, and return the superuser's URL for it."""
        name = name or f"test_{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        return self.url(name)

    def new_served_database(self):
        """Create a migrated database, and return the serving role's URL for it."""
        name = self.new_database(template=self._migrated_template).rpartition("/")[2]
        self.execute(f"GRANT CREATE ON DATABASE {name} TO {MIGRATOR}")  # a copy does not keep this
        return self.url(name, SERVER)

    @cached_property
    def _migrated_template(self):
        """The name of a database to copy, which is much faster than migrating each new one."""
        name = "migrated"
        self.new_database(name)
        self.execute(f"GRANT CREATE ON DATABASE {name} TO {MIGRATOR}")
        self.execute(f"GRANT CREATE ON SCHEMA public TO {MIGRATOR}", name)
        settings = Settings(
            database_url=self.url(name, MIGRATOR), database_timeout_seconds=PATIENCE
        )
        with closing(Database(settings)) as database:
            prepare_database(database)
            grant_to(database, SERVER)
        return name

    def set_read_only(self, is_read_only):
        """Switch all connections to or from read-only, as after a full disk or a failover."""
        self.execute(f"ALTER SYSTEM SET default_transaction_read_only = {is_read_only}")
        self.execute("SELECT pg_reload_conf()")

    def dump(self, url, path):
        """Back up the database as docs/operations.md describes."""
        self._run("pg_dump", "--format=custom", f"--file={path}", url)

    def restore(self, path):
        """Restore the backup into a new database, and return its URL."""
        url = self.new_database()
        self._run("pg_restore", "--no-owner", "--single-transaction", f"--dbname={url}", path)
        return url

    def _run(self, program, *arguments):
        subprocess.run([self._binaries / program, *arguments], check=True)

    def _accepts_connections(self):
        if self._server.poll() is not None:
            raise RuntimeError(f"PostgreSQL ended:\n{(self._folder / 'log').read_text()}")
        with suppress(psycopg.OperationalError), psycopg.connect(self.url("postgres")):
            return True
        return False

    def _signal_all(self, number, backends=None):
        self._server.send_signal(number)
        for backend in backends or psutil.Process(self._server.pid).children():
            with suppress(psutil.NoSuchProcess):
                backend.send_signal(number)
