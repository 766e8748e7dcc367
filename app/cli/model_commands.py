"""The commands fit, predict and inspect, which need no server.

Slow imports are inside the commands, so that --help is fast.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.file_arguments import (
    AnchorsFile,
    AsJson,
    Charts,
    CodeMap,
    CodeNames,
    Cohort,
    Dask,
    Embeddings,
    Model,
    Patients,
    TableOut,
    Threads,
    add_anchors,
    check_output_path,
    cohort_files,
)
from app.cli.flags import flag_name, with_flags
from app.cli.panel_commands import fit_panel, predict_panel
from app.cli.report_tables import inspection_card, print_result
from app.cli.terminal import exit_on_input_error, fail, progress_bar, warn
from score_ehr.errors import CohortError
from score_ehr.options import SERVICE_OPTIONS, FileOptions, TrainingConfig
from score_ehr.report.card import report_card

if TYPE_CHECKING:
    from score_ehr.workflows.inspect import Inspection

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
    anchors_file: AnchorsFile = None,
    phenotypes: Annotated[
        Path | None,
        typer.Option(
            help="A table with a row for each phenotype: its name, anchors and label "
            "column. All are trained, as one panel."
        ),
    ] = None,
    add_to: Annotated[
        Path | None,
        typer.Option(help="Add --phenotypes to this panel, whose label-free fit is used again."),
    ] = None,
    dask: Dask = None,
    threads: Threads = None,
    as_json: AsJson = False,
) -> None:
    """Train a model and print its model card, or train a panel of many phenotypes."""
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
    check_output_path(out, anchors_file, phenotypes, *vars(files).values())
    config = add_anchors(config, anchors_file)
    if phenotypes is not None:
        fit_panel(files, config, phenotypes, add_to, out, threads, dask, as_json)
        return
    if add_to is not None:
        fail("--add-to needs --phenotypes, the table of the phenotypes to add.")
    with exit_on_input_error(), atomic_write(out) as stream, progress_bar() as progress:
        model = train_model(files, config, progress=progress, threads=threads, dask_scheduler=dask)
        stream.write(model.to_bytes())
    print_result(model.report, report_card, as_json)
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
        Path | None,
        typer.Option(help="Also write the counts, values, covariates and window to this file."),
    ] = None,
) -> None:
    """Score every row of a cohort, and write each row's id, gamma and embedding.

    For a panel, write the id and each phenotype's gamma.
    """
    from score_ehr.io.writing import table_format
    from score_ehr.scoring.panel import PanelModel, load_model_or_panel
    from score_ehr.workflows.predict import score_file

    check_output_path(out, model, cohort, patients)
    if counted is not None:
        check_output_path(counted, model, cohort, patients, flag="--counted")
        if counted.resolve() == out.resolve():
            fail("--counted and --out must be different files.")
    with exit_on_input_error():
        loaded = load_model_or_panel(model.read_bytes())
    if isinstance(loaded, PanelModel):
        if counted is not None:
            fail("--counted needs one model. Extract it from the panel with `score-ehr panel`.")
        predict_panel(loaded, cohort_files(cohort, patients), config, out, details)
        return
    with exit_on_input_error(), progress_bar() as progress:
        summary = score_file(
            loaded,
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
    anchors_file: AnchorsFile = None,
    write_sources: Annotated[
        Path | None,
        typer.Option(help="Write how each raw table was understood to this file, for --sources."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show how `fit` would read these files. The exit status is 1 if it would reject them."""
    from score_ehr.workflows.inspect import inspect_files

    if write_sources is not None:
        check_output_path(write_sources, flag="--write-sources")
    config = add_anchors(config, anchors_file)
    with exit_on_input_error():
        inspection = inspect_files(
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
    print_result(inspection, inspection_card, as_json)
    if write_sources is not None:
        _write_sources(write_sources, inspection, config)
    if inspection["problem"] is not None:
        fail(inspection["problem"]["message"])


def _write_sources(path: Path, inspection: "Inspection", config: TrainingConfig) -> None:
    from score_ehr.workflows.sources_file import OPTION, write_sources_file

    try:
        write_sources_file(path, inspection["tables"], config.sources)
    except CohortError as error:
        message = flag_name(OPTION) + error.message.removeprefix(OPTION)
        if inspection["ok"]:
            fail(message)
        typer.echo(f"Error: {message}", err=True)  # the cohort's own error follows
    else:
        typer.echo(f"Wrote {path}", err=True)
