"""The score-ehr command."""

from importlib.metadata import version
from typing import Annotated

import typer

from app.cli import demo, offline, review, service
from app.startup import spare_the_collector

# A traceback with local variables would print patient data.
cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
cli.add_typer(demo.commands)
cli.add_typer(offline.commands)
cli.add_typer(review.commands)
cli.add_typer(service.commands)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(version("score-ehr"))
        raise typer.Exit


@cli.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Phenotype patients from the counts of codes in their records."""


def main() -> None:
    spare_the_collector()
    cli(prog_name="score-ehr")
