"""Errors, warnings and progress, all on standard error."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

if TYPE_CHECKING:
    from model_core.diagnostics import Diagnostic


def fail(message: str) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(1)


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """End the command with a one-line message, not a traceback, if its files cannot be used."""
    from score_ehr.errors import CohortError

    try:
        yield
    except CohortError as error:
        fail(error.message)
    except MemoryError:
        fail("there is not enough memory for these files.")
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def warn(warnings: Iterable["Diagnostic"]) -> None:
    for warning in warnings:
        typer.echo(f"Warning: {printable(warning['message'])}", err=True)


def printable(text: str) -> str:
    """Replace control characters, so that text from a file cannot control the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Show a progress bar, but only on a terminal, so that logs and pipes stay clean."""
    console = Console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda stage, fraction: bar.update(task, description=stage, completed=fraction)
