"""The demo: a temporary service with a model trained on simulated patients."""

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
        int, typer.Option(min=1, max=65535, help="The port. If it is in use, another is chosen.")
    ] = 8000,
    write_cohort: Annotated[
        Path | None, typer.Option(help="Write the simulated cohort to this CSV file, and exit.")
    ] = None,
    labels: Annotated[
        bool, typer.Option(help="Include 100 labels in the file that --write-cohort writes.")
    ] = True,
    lab_values: Annotated[
        bool, typer.Option(help="Include NT-proBNP results in the file that --write-cohort writes.")
    ] = False,
    review: Annotated[
        Path | None,
        typer.Option(help="Fill in simulated labels in this file from `sample`, and exit."),
    ] = None,
) -> None:
    """Train a model on simulated patients, score one patient, and serve until Ctrl-C."""
    from app.cli.demo_cohort import simulated_cohort

    if review is not None:
        _fill_in_labels(review)
        return
    if write_cohort is not None:
        cohort = simulated_cohort(labels=labels, lab_values=lab_values)
        try:
            _write_without_overwriting(write_cohort, cohort)
        except OSError as error:
            fail(f"Cannot write {write_cohort}: {error.strerror}.")
        typer.echo(f"Wrote a simulated cohort to {write_cohort}", err=True)
        return
    cohort = simulated_cohort(lab_values=True)
    # Closing the terminal must trigger the same clean-up as Ctrl-C.
    signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGINT))
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="score-ehr-demo-") as name:
        _isolate_settings(Path(name))
        _serve(_free_port(port), _save_cohort(cohort, Path(name)))


def _fill_in_labels(charts: Path) -> None:
    from app.cli.demo_cohort import with_simulated_labels
    from score_ehr.io.writing import atomic_write

    try:
        filled = with_simulated_labels(charts.read_text("utf-8-sig"))
        with atomic_write(charts) as stream:
            stream.write(filled)
    except (OSError, ValueError) as error:
        fail(f"Cannot review {charts}: {getattr(error, 'strerror', error)}.")
    typer.echo(f"Filled in the simulated labels of {charts}", err=True)


def _write_without_overwriting(path: Path, content: bytes) -> None:
    """Create the file. Raise FileExistsError if it exists with different content."""
    is_already_written = (
        path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    )
    if not is_already_written:
        with path.open("xb") as file:
            file.write(content)


def _save_cohort(cohort: bytes, fallback: Path) -> Path:
    """Save the cohort in the current folder, or in `fallback` if that fails."""
    try:
        _write_without_overwriting(Path(COHORT_FILE), cohort)
    except OSError:
        _write_without_overwriting(fallback / COHORT_FILE, cohort)
        return fallback / COHORT_FILE
    return Path(COHORT_FILE).resolve()


def _isolate_settings(folder: Path) -> None:
    """Drop the SCORE_* settings, so that the demo never uses a real database or cluster."""
    for name in [name for name in os.environ if name.upper().startswith("SCORE_")]:
        del os.environ[name]
    # The user is waiting for the demo's jobs, so they run at normal priority.
    os.environ.update(SCORE_DATA_DIR=str(folder), SCORE_LOG_LEVEL="error", SCORE_JOB_NICE="0")


def _free_port(preferred: int) -> int:
    try:
        listener = socket.create_server((HOST, preferred))
    except OSError:
        typer.echo(f"Port {preferred} is in use, so the demo uses another port.")
        listener = socket.create_server((HOST, 0))
    with listener:
        return listener.getsockname()[1]


def _serve(port: int, cohort: Path) -> None:
    from app.cli.demo_client import DemoClient, DemoError
    from app.cli.process_lifecycle import run_server
    from app.store import keys

    stopped = threading.Event()
    outcome: Future[None] = Future()

    def run_client(client: DemoClient) -> None:
        try:
            client.run(cohort)
        except Exception as error:
            if not stopped.is_set():
                outcome.set_exception(error)
                os.kill(os.getpid(), signal.SIGTERM)

    with open_database() as database:
        with database.write() as connection:
            client = DemoClient(HOST, port, keys.create(connection, "demo", "admin"), stopped)
        # The server must run in the main thread, because only that thread receives signals.
        client_thread = threading.Thread(target=run_client, args=(client,))
        client_thread.start()
        try:
            run_server(database, host=HOST, port=port, workers=1, jobs=True)
        finally:
            stopped.set()
            client_thread.join()
    if outcome.done():
        try:
            outcome.result()
        except DemoError as error:
            fail(str(error))
