"""Start a `serve` or `worker` process, and stop it cleanly on a signal."""

import logging
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

import uvicorn

from app.cli.terminal import fail
from app.jobs.queue import prepare_database
from app.jobs.worker import run_jobs_in_background
from app.jobs.workspace import remove_abandoned_workspaces
from app.logs import configure_logging
from app.settings import Settings
from app.store import Database

if TYPE_CHECKING:
    from fastapi import FastAPI

# Gateways commonly keep an idle connection for 60 s. Waiting longer lets the gateway close it
# first, so that it never sends a request on a connection that is being closed.
KEEP_ALIVE_SECONDS = 75
# The first start compiles the scoring kernel, which must not be mistaken for a hung process.
WORKER_HEALTH_SECONDS = 120

log = logging.getLogger(__name__)


def run_server(database: Database, *, host: str, port: int, workers: int, jobs: bool) -> None:
    settings = database.settings
    _check_address(host, port)
    with _until_signalled(database), ExitStack() as running:
        if workers > 1:
            metrics = running.enter_context(tempfile.TemporaryDirectory(prefix="score-ehr-metrics"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics
        if jobs:
            running.enter_context(run_jobs_in_background(database))
        running.callback(_exit_within, 2 * settings.database_timeout_seconds)
        uvicorn.run(
            f"{__name__}:{create_service.__name__}",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            proxy_headers=bool(settings.trusted_proxies),
            forwarded_allow_ips=list(settings.trusted_proxies),
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=settings.shutdown_seconds,
            timeout_worker_healthcheck=WORKER_HEALTH_SECONDS,
        )


def run_worker(database: Database) -> None:
    with _until_signalled(database), run_jobs_in_background(database):
        try:
            while True:
                time.sleep(1)
        finally:
            _exit_within(2 * database.settings.database_timeout_seconds)


def create_service() -> "FastAPI":
    """Build the application. uvicorn calls this in each serving process."""
    settings = Settings()
    configure_logging(settings.log_level)
    _stop_with_parent()

    from app.api import create_app
    from app.console import add_console

    app = create_app(settings)
    add_console(app)
    return app


@contextmanager
def _until_signalled(database: Database) -> Iterator[None]:
    # uvicorn raises the signal again after its last request. The default handler would end the
    # process before the worker had returned its jobs to the queue.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    configure_logging(database.settings.log_level)
    with suppress(KeyboardInterrupt):
        remove_abandoned_workspaces()
        prepare_database(database)
        yield


def _exit_within(seconds: float) -> None:
    """Force the process to exit if it is still running after `seconds`.

    DBOS retries a lost database indefinitely, in threads that Python waits for at exit.
    """

    def give_up() -> None:
        log.warning("stopped without waiting any longer for the database")
        os._exit(0)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()


def _check_address(host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        fail(f"Cannot listen on {host}:{port}: {reason}. Choose another with --host or --port.")


def _stop_with_parent() -> None:
    """Stop this serving process when its parent dies, so that it releases the port."""
    if (parent := multiprocessing.parent_process()) is not None:

        def watch() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()
