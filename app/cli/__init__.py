"""The score-ehr command."""

from importlib.metadata import version
from typing import Annotated

import typer

from app.cli import (
    anchor_commands,
    demo,
    model_commands,
    panel_commands,
    phenome_commands,
    review_commands,
    service_commands,
)
from app.python_gc_tuning import reduce_garbage_collection

# A traceback with local variables would print patient data.
cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
cli.add_typer(demo.commands)
cli.add_typer(model_commands.commands)
cli.add_typer(anchor_commands.commands)
cli.add_typer(panel_commands.commands)
cli.add_typer(phenome_commands.commands)
cli.add_typer(review_commands.commands)
cli.add_typer(service_commands.commands)


def _print_version(requested: bool) -> None:
    if requested:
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
    reduce_garbage_collection()
    cli(prog_name="score-ehr")
