"""Train, score and inspect, with no server. Heavy imports wait until one is run."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli import report_tables
from app.cli.file_arguments import (
    AsJson,
    Charts,
    CodeMap,
    CodeNames,
    Cohort,
    Embeddings,
    Model,
    Patients,
    TableOut,
    check_out,
    cohort_files,
    load_model,
    plain_errors,
    show,
)
from app.cli.flags import with_flags
from app.cli.terminal import fail, progress_bar, warn
from score_ehr.options import SERVICE_OPTIONS, FileOptions, TrainingConfig
from score_ehr.report.card import report_card

commands = typer.Typer()

_training_flags = with_flags(TrainingConfig, without=SERVICE_OPTIONS)
_file_flags = with_flags(FileOptions)


@commands.command()
@_training_flags
def fit(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    out: Annotated[Path, typer.Option(help="Where to write the model file.")],
    patients: Patients = None,
    embeddings: Embeddings = None,
    code_map: CodeMap = None,
    charts: Charts = None,
    code_names: CodeNames = None,
    dask: Annotated[
        str | None,
        typer.Option(envvar="SCORE_DASK_SCHEDULER", help="The address of a Dask scheduler."),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, help="How many cores to use; all if left out.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Train a model, and report how far it can be trusted."""
    from score_ehr.io.writing import atomic_write
    from score_ehr.workflows.train import train_model

    files = cohort_files(
        cohort,
        patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    check_out(out, *vars(files).values())
    with plain_errors(), atomic_write(out) as stream, progress_bar() as progress:
        model = train_model(files, config, progress=progress, threads=threads, dask_scheduler=dask)
        stream.write(model.to_bytes())
    show(model.report, report_card, as_json)
    typer.echo(f"Wrote {out}", err=True)


@commands.command()
@_file_flags
def predict(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    out: TableOut,
    patients: Patients = None,
    details: Annotated[
        bool, typer.Option("--details", help="Add the columns predicted_label and unusual.")
    ] = False,
    counted: Annotated[
        Path | None, typer.Option(help="Where to write the counts, covariates and window used.")
    ] = None,
) -> None:
    """Score every row of a file: the id, gamma and the embedding."""
    from score_ehr.io.writing import table_format
    from score_ehr.workflows.predict import score_file

    check_out(out, model, cohort, patients)
    if counted is not None:
        check_out(counted, model, cohort, patients, flag="--counted")
        if counted.resolve() == out.resolve():
            fail("--counted and --out must be two files.")
    with plain_errors(), progress_bar() as progress:
        summary = score_file(
            load_model(model),
            cohort_files(cohort, patients),
            out,
            format=table_format(out),
            details=details,
            counted=counted,
            options=config,
            progress=progress,
        )
    warn(summary["warnings"])
    typer.echo(f"Wrote {summary['rows']:,} scores to {out}", err=True)


@commands.command()
@_training_flags
def inspect(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    patients: Patients = None,
    embeddings: Embeddings = None,
    code_map: CodeMap = None,
    charts: Charts = None,
    code_names: CodeNames = None,
    as_json: AsJson = False,
) -> None:
    """Show how `fit` would understand these files. Exits with 1 if it would refuse them."""
    from score_ehr.workflows.inspect import inspect_files

    with plain_errors():
        found = inspect_files(
            cohort_files(
                cohort,
                patients,
                embeddings=embeddings,
                code_map=code_map,
                charts=charts,
                code_names=code_names,
            ),
            config,
        )
    show(found, report_tables.inspection_card, as_json)
    if found["problem"] is not None:
        fail(found["problem"]["message"])
