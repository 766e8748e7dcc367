"""The commands around a chart review. Heavy imports wait until one is run."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli import report_tables
from app.cli.file_arguments import (
    AsJson,
    Charts,
    CodeMap,
    Cohort,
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
from app.cli.terminal import fail, progress_bar
from score_ehr.options import (
    CohortOptions,
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
    SamplingConfig,
)
from score_ehr.report.card import evaluation_card, report_card, sample_card

commands = typer.Typer()

_OF_THE_FIT = set(SamplingConfig.model_fields) - {*CohortOptions.model_fields, "count", "seed"}


@commands.command()
@with_flags(SamplingConfig, without=_OF_THE_FIT)
def sample(
    cohort: Cohort,
    *,
    config: SamplingConfig,
    out: TableOut,
    model: Annotated[
        Path | None,
        typer.Option(help="A model file whose scores make the strata, instead of --anchors."),
    ] = None,
    patients: Patients = None,
    code_map: CodeMap = None,
    charts: Charts = None,
    as_json: AsJson = False,
) -> None:
    """Draw charts for review, with known probabilities. Give earlier rounds as --patients."""
    from score_ehr.io.writing import table_format, write_table
    from score_ehr.workflows.sample import sample_file

    files = cohort_files(cohort, patients, code_map=code_map, charts=charts)
    check_out(out, model, *vars(files).values())
    if out.is_file() and out.stat().st_size:
        fail(
            f"--out: {out} exists, and may hold reviewers' answers. Choose another name, or delete "
            "it."
        )
    with plain_errors(), progress_bar() as progress:
        drawn = sample_file(
            files, config, None if model is None else load_model(model), progress=progress
        )
        write_table(iter([drawn.table]), out, table_format(out))
    show(drawn.summary(), sample_card, as_json)
    typer.echo(f"Wrote {out}", err=True)


@commands.command()
@with_flags(EvaluationOptions)
def evaluate(
    model: Model,
    cohort: Cohort,
    *,
    config: EvaluationOptions,
    patients: Patients = None,
    charts: Charts = None,
    as_json: AsJson = False,
) -> None:
    """Measure a model on a file of newly labelled patients."""
    from score_ehr.workflows.evaluate import evaluate_file

    files = cohort_files(cohort, patients, charts=charts)
    with plain_errors(), progress_bar() as progress:
        figures = evaluate_file(load_model(model), files, options=config, progress=progress)
    show(figures, evaluation_card, as_json)


@commands.command()
@with_flags(FileOptions)
def suggest(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    patients: Patients = None,
    charts: Charts = None,
    count: Annotated[int, typer.Option(min=1, help="How many charts to suggest.")] = 20,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the choice.")] = 0,
    as_json: AsJson = False,
) -> None:
    """List the charts that a model is least sure of. To train or measure one, use `sample`."""
    from score_ehr.workflows.suggest import suggest_charts

    files = cohort_files(cohort, patients, charts=charts)
    with plain_errors(), progress_bar() as progress:
        found = suggest_charts(
            load_model(model), files, count=count, seed=seed, options=config, progress=progress
        )
    show(found, report_tables.suggestions_card, as_json)


@commands.command()
@with_flags(RecalibrationOptions)
def recalibrate(
    model: Model,
    cohort: Annotated[
        Path | None, typer.Argument(help="A new site's cohort, with or without labels.")
    ] = None,
    *,
    config: RecalibrationOptions,
    out: Annotated[Path, typer.Option(help="Where to write the new model file.")],
    patients: Patients = None,
    charts: Charts = None,
    as_json: AsJson = False,
) -> None:
    """Make a new version for new charts, a known prevalence or another threshold, with no refit."""
    from score_ehr.io.writing import atomic_write
    from score_ehr.workflows.recalibrate import recalibrate_model

    if cohort is None and (patients or charts):
        fail("--patients and --charts go with a cohort, and none was given.")
    files = None if cohort is None else cohort_files(cohort, patients, charts=charts)
    check_out(out, model, cohort, patients, charts)
    with plain_errors(), atomic_write(out) as stream, progress_bar() as progress:
        made = recalibrate_model(load_model(model), files, config, progress=progress)
        stream.write(made.to_bytes())
    show(made.report, report_card, as_json)
    typer.echo(f"Wrote {out}", err=True)
