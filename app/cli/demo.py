"""The demo: a throwaway service with a model trained on simulated patients."""

import os
import signal
import socket
import tempfile
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from app.cli.service_commands import open_database
from app.cli.terminal import fail

HOST = "127.0.0.1"
COHORT_FILE = "simulated-cohort.csv"

commands = typer.Typer()


@commands.command()
def demo(
    port: Annotated[
        int, typer.Option(min=1, max=65535, help="The port to use, unless it is taken.")
    ] = 8000,
    write_cohort: Annotated[
        Path | None, typer.Option(help="Only write the simulated cohort, to this CSV file.")
    ] = None,
    labels: Annotated[
        bool, typer.Option(help="Whether the cohort that is written has a hundred labels.")
    ] = True,
    review: Annotated[
        Path | None,
        typer.Option(help="Only fill in the simulated labels of these charts, from `sample`."),
    ] = None,
) -> None:
    """Train on simulated patients, score one, and keep serving until Ctrl-C."""
    from app.cli.demo_cohort import simulated_cohort

    if review is not None:
        _review(review)
        return
    cohort = simulated_cohort(labels=labels or write_cohort is None)
    if write_cohort is not None:
        try:
            _write_unless_taken(write_cohort, cohort)
        except OSError as error:
            fail(f"Cannot write {write_cohort}: {error.strerror}.")
        typer.echo(f"Wrote a simulated cohort to {write_cohort}", err=True)
        return
    # A closed terminal must clean up as Ctrl-C does.
    signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGINT))
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="score-ehr-demo-") as name:
        _isolate_settings(Path(name))
        _serve(_free_port(port), _leave_cohort(cohort, Path(name)))


def _review(charts: Path) -> None:
    from app.cli.demo_cohort import reviewed
    from score_ehr.io.writing import atomic_write

    try:
        filled = reviewed(charts.read_text("utf-8-sig"))
        with atomic_write(charts) as stream:
            stream.write(filled)
    except (OSError, ValueError) as error:
        fail(f"Cannot review {charts}: {getattr(error, 'strerror', error)}.")
    typer.echo(f"Filled in the simulated labels of {charts}", err=True)


def _write_unless_taken(path: Path, content: bytes) -> None:
    if not (
        path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    ):
        with path.open("xb") as file:
            file.write(content)


def _leave_cohort(cohort: bytes, fallback: Path) -> Path:
    try:
        _write_unless_taken(Path(COHORT_FILE), cohort)
    except OSError:
        _write_unless_taken(fallback / COHORT_FILE, cohort)
        return fallback / COHORT_FILE
    return Path(COHORT_FILE).resolve()


def _isolate_settings(folder: Path) -> None:
    """The environment may name a real database, gateway or cluster. The demo touches none."""
    for name in [name for name in os.environ if name.upper().startswith("SCORE_")]:
        del os.environ[name]
    # Someone is waiting for the one job, so it need not give way to other programs.
    os.environ.update(SCORE_DATA_DIR=str(folder), SCORE_LOG_LEVEL="error", SCORE_JOB_NICE="0")


def _free_port(wanted: int) -> int:
    try:
        listener = socket.create_server((HOST, wanted))
    except OSError:
        typer.echo(f"Port {wanted} is taken, so the demo uses another.")
        listener = socket.create_server((HOST, 0))
    with listener:
        return listener.getsockname()[1]


def _serve(port: int, cohort: Path) -> None:
    from app.cli.demo_tour import Tour, TourError
    from app.cli.process_lifecycle import run_server
    from app.store import keys

    stopped = threading.Event()
    outcome: Future[None] = Future()

    def give_tour(tour: Tour) -> None:
        try:
            tour.give(cohort)
        except Exception as error:
            if not stopped.is_set():
                outcome.set_exception(error)
                os.kill(os.getpid(), signal.SIGTERM)

    with open_database() as database:
        with database.write() as connection:
            tour = Tour(HOST, port, keys.create(connection, "demo", "admin"), stopped)
        # The server needs the main thread, where signals arrive.
        guide = threading.Thread(target=give_tour, args=(tour,))
        guide.start()
        try:
            run_server(database, host=HOST, port=port, workers=1, jobs=True)
        finally:
            stopped.set()
            guide.join()
    if outcome.done():
        try:
            outcome.result()
        except TourError as error:
            fail(str(error))
