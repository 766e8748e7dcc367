"""The command phenome, which needs no server. Slow imports are inside it, so --help is fast."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.file_arguments import (
    AsJson,
    Cohort,
    Dask,
    Embeddings,
    Patients,
    TableOut,
    Threads,
    check_output_path,
    cohort_files,
)
from app.cli.flags import with_flags
from app.cli.report_tables import print_result
from app.cli.terminal import exit_on_input_error, fail, progress_bar, warn
from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from score_ehr.report.phenome_summary import DEFAULT_MIN_CASES, UNUSED_OPTIONS, phenome_card

commands = typer.Typer()


@commands.command()
@with_flags(TrainingConfig, without=(*SERVICE_OPTIONS, *UNUSED_OPTIONS, "model"))
def phenome(
    cohort: Cohort,
    *,
    config: TrainingConfig,
    code_map: Annotated[
        Path, typer.Option(help="A table from your codes to phenotypes, such as phecodeX.")
    ],
    out: TableOut,
    summary: Annotated[
        Path | None,
        typer.Option(help="The table of the phenotypes. Default: NAME.phenotypes.csv, by --out."),
    ] = None,
    min_cases: Annotated[
        int, typer.Option(help="Leave out phenotypes for which fewer patients have an anchor.")
    ] = DEFAULT_MIN_CASES,
    only: Annotated[
        list[str] | None,
        typer.Option(help="Score only these phenotypes. Separate several with commas."),
    ] = None,
    first_order: Annotated[
        bool,
        typer.Option("--first-order", help="Score much faster, and print the measured error."),
    ] = False,
    save_panel: Annotated[
        Path | None, typer.Option(help="Also write the models to this file, as a panel.")
    ] = None,
    code_names: Annotated[
        Path | None,
        typer.Option(help="A table of the phenotypes' names, which may have a column `sex`."),
    ] = None,
    patients: Patients = None,
    embeddings: Embeddings = None,
    dask: Dask = None,
    threads: Threads = None,
    as_json: AsJson = False,
) -> None:
    """Score every patient for every phenotype of a code map, without labels."""
    from score_ehr.io.writing import atomic_write, table_format, write_table
    from score_ehr.workflows.phenome import PhenomeRequest, write_phenome

    files = cohort_files(
        cohort, patients, code_map=code_map, code_names=code_names, embeddings=embeddings
    )
    check_output_path(out, *vars(files).values())
    summary = summary or out.with_suffix(".phenotypes.csv")
    check_output_path(summary, *vars(files).values(), flag="--summary")
    if save_panel is not None:
        check_output_path(save_panel, *vars(files).values(), flag="--save-panel")
    outputs = [path.resolve() for path in (out, summary, save_panel) if path]
    if len(set(outputs)) < len(outputs):
        fail("--out, --summary and --save-panel must be different files.")
    chosen = [name.strip() for names in only or () for name in names.split(",") if name.strip()]
    with exit_on_input_error(), progress_bar() as progress:
        result = write_phenome(
            files,
            config,
            PhenomeRequest(min_cases, chosen, first_order, save_panel is not None),
            out,
            warn_now=warn,
            progress=progress,
            threads=threads,
            dask_scheduler=dask,
        )
        write_table(iter([result.table()]), summary, table_format(summary))
        if save_panel and result.panel:
            with atomic_write(save_panel) as stream:
                stream.write(result.panel.to_bytes())
    shown = {"phenotypes": result.phenotypes, "error": result.error}
    print_result(shown, lambda _: phenome_card(result.phenotypes, result.error), as_json)
    warn(result.warnings)
    written = ", ".join(str(path) for path in (out, summary, save_panel) if path)
    typer.echo(f"Wrote {written}", err=True)
