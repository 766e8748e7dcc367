"""The commands for chart review: sample, evaluate, suggest and recalibrate.

Slow imports are inside the commands, so that --help is fast.
"""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.file_arguments import (
    AnchorsFile,
    AsJson,
    Charts,
    CodeMap,
    Cohort,
    Model,
    Patients,
    TableOut,
    add_anchors,
    check_output_path,
    cohort_files,
    load_model,
)
from app.cli.flags import with_flags
from app.cli.report_tables import print_result, suggestions_card
from app.cli.terminal import exit_on_input_error, fail, progress_bar
from score_ehr.options import (
    CohortOptions,
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
    SamplingConfig,
    TrainingConfig,
)
from score_ehr.report.card import evaluation_card, report_card, sample_card

commands = typer.Typer()

# `sample` fits no model, so it has no flags for the fit. It uses the seed for its own draw.
_FIT_OPTIONS = TrainingConfig.model_fields.keys() - CohortOptions.model_fields.keys() - {"seed"}


@commands.command()
@with_flags(SamplingConfig, without=_FIT_OPTIONS)
def sample(
    cohort: Cohort,
    *,
    config: SamplingConfig,
    out: TableOut,
    model: Annotated[
        Path | None,
        typer.Option(help="A model file whose scores define the strata, instead of --anchors."),
    ] = None,
    patients: Patients = None,
    code_map: CodeMap = None,
    charts: Charts = None,
    anchors_file: AnchorsFile = None,
    as_json: AsJson = False,
) -> None:
    """Draw a weighted sample of charts for review. Pass earlier rounds as --patients."""
    from score_ehr.io.writing import table_format, write_table
    from score_ehr.workflows.sample import sample_file

    files = cohort_files(cohort, patients, code_map=code_map, charts=charts)
    check_output_path(out, model, anchors_file, *vars(files).values())
    config = add_anchors(config, anchors_file)
    if out.is_file() and out.stat().st_size:
        fail(
            f"--out: {out} already exists and may contain reviewers' answers. "
            "Choose another name, or delete the file."
        )
    with exit_on_input_error(), progress_bar() as progress:
        chart_sample = sample_file(
            files, config, None if model is None else load_model(model), progress=progress
        )
        write_table(iter([chart_sample.table]), out, table_format(out))
    print_result(chart_sample.summary(), sample_card, as_json)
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
    """Measure a model's performance on newly labelled patients."""
    from score_ehr.workflows.evaluate import evaluate_file

    files = cohort_files(cohort, patients, charts=charts)
    with exit_on_input_error(), progress_bar() as progress:
        evaluation = evaluate_file(load_model(model), files, options=config, progress=progress)
    print_result(evaluation, evaluation_card, as_json)


@commands.command()
@with_flags(FileOptions)
def suggest(
    model: Model,
    cohort: Cohort,
    *,
    config: FileOptions,
    patients: Patients = None,
    charts: Charts = None,
    count: Annotated[int, typer.Option(min=1, help="The number of charts to suggest.")] = 20,
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 0,
    as_json: AsJson = False,
) -> None:
    """List the charts that a model is least certain about.

    To draw charts for training or evaluating a model, use `sample` instead.
    """
    from score_ehr.workflows.suggest import suggest_charts

    files = cohort_files(cohort, patients, charts=charts)
    with exit_on_input_error(), progress_bar() as progress:
        suggestions = suggest_charts(
            load_model(model), files, count=count, seed=seed, options=config, progress=progress
        )
    print_result(suggestions, suggestions_card, as_json)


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
    """Adjust a model to new charts, a known prevalence or a new threshold, without refitting."""
    from score_ehr.io.writing import atomic_write
    from score_ehr.workflows.recalibrate import recalibrate_model

    if cohort is None and (patients or charts):
        fail("--patients and --charts can be used only together with a cohort.")
    files = None if cohort is None else cohort_files(cohort, patients, charts=charts)
    check_output_path(out, model, cohort, patients, charts)
    with exit_on_input_error(), atomic_write(out) as stream, progress_bar() as progress:
        recalibrated = recalibrate_model(load_model(model), files, config, progress=progress)
        stream.write(recalibrated.to_bytes())
    print_result(recalibrated.report, report_card, as_json)
    typer.echo(f"Wrote {out}", err=True)
