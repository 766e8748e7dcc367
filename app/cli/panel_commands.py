"""Train, list and score the models of a panel. Slow imports are inside the functions."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.file_arguments import AsJson, check_output_path
from app.cli.report_tables import print_result
from app.cli.terminal import exit_on_input_error, fail, progress_bar, warn
from score_ehr.errors import format_examples, quote
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.report.card import report_card
from score_ehr.report.panel_summary import panel_card

if TYPE_CHECKING:
    from score_ehr.io.cohort_files import CohortFiles
    from score_ehr.scoring.panel import PanelModel

commands = typer.Typer()


@commands.command()
def panel(
    file: Annotated[Path, typer.Argument(help="A model file from `fit --phenotypes`.")],
    *,
    extract: Annotated[
        str | None, typer.Option(help="Show this phenotype's model card, instead of the list.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the extracted model to this file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the phenotypes of a panel, or save one as a model file for the other commands."""
    from score_ehr.io.writing import atomic_write

    if out is not None:
        check_output_path(out, file)
    loaded = _load_panel(file)
    if extract is None:
        if out is not None:
            fail("--out needs --extract, to say which phenotype to write.")
        _print_panel(loaded, as_json)
        return
    if extract not in loaded.members:
        fail(f"The panel has no {quote(extract)}. It has {format_examples(loaded.members, 50)}.")
    print_result(loaded.members[extract].report, report_card, as_json)
    if out is not None:
        with exit_on_input_error(), atomic_write(out) as stream:
            stream.write(loaded.members[extract].to_bytes())
        typer.echo(f"Wrote {out}", err=True)


def fit_panel(
    files: "CohortFiles",
    config: TrainingConfig,
    phenotypes: Path,
    add_to: Path | None,
    out: Path,
    threads: int | None,
    dask: str | None,
    as_json: bool,
) -> None:
    from score_ehr.io.definitions import read_definitions
    from score_ehr.io.read_context import ReadContext
    from score_ehr.io.writing import atomic_write
    from score_ehr.workflows.train_panel import config_for_adding, train_panel_model

    earlier = add_to and _load_panel(add_to)
    with exit_on_input_error(), atomic_write(out) as stream, progress_bar() as progress:
        if earlier:
            config = config_for_adding(earlier.shared, config, earlier.non_code_columns)
        trained = train_panel_model(
            files,
            config,
            read_definitions(phenotypes, ReadContext()),
            shared=earlier.shared if earlier else None,
            progress=progress,
            threads=threads,
            dask_scheduler=dask,
        )
        trained = earlier.with_members(trained) if earlier else trained
        stream.write(trained.to_bytes())
    _print_panel(trained, as_json)
    typer.echo(f"Wrote {out}", err=True)


def predict_panel(
    loaded: "PanelModel", files: "CohortFiles", options: FileOptions, out: Path, details: bool
) -> None:
    from score_ehr.io.writing import table_format, write_table
    from score_ehr.workflows.predict_panel import score_panel

    with exit_on_input_error(), progress_bar() as progress:
        scores = score_panel(loaded.members, files, options, details=details, progress=progress)
        write_table(scores.table.iter_slices(), out, table_format(out))
    warn(scores.warnings)
    size = f"{len(loaded.members):,} phenotypes of {len(scores.table):,} rows"
    typer.echo(f"Wrote the scores for {size} to {out}", err=True)


def _load_panel(path: Path) -> "PanelModel":
    from score_ehr.scoring.panel import PanelModel

    with exit_on_input_error():
        return PanelModel.from_bytes(path.read_bytes())


def _print_panel(trained: "PanelModel", as_json: bool) -> None:
    reports = {name: model.report for name, model in trained.members.items()}
    print_result(reports, panel_card, as_json)
    warn(trained.training_warnings())
