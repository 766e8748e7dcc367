"""Run each kind of task that `app.jobs.task_definitions` declares.

Each function imports its own workflow, because importing them all takes longer than a short task.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from app.jobs import failures, task_definitions, task_outputs
from app.jobs.task_context import TaskContext
from app.jobs.task_definitions import MAX_FLAGGED_PATIENTS, Outcome, Task
from score_ehr.errors import CohortError, LimitError
from score_ehr.io.read_context import ReadContext
from score_ehr.options import SERVICE_OPTIONS, CohortOptions

if TYPE_CHECKING:
    from score_ehr.workflows.chart_draw import SamplingFrame
    from score_ehr.workflows.chart_records import CohortRecords

TaskFunction = Callable[[Any, TaskContext], Outcome]
FUNCTIONS: dict[type[Task[Any]], TaskFunction[object]] = {}


def run(context: TaskContext) -> object:
    """Run the requested task and return its outcome. Rejected input raises `TaskFailed`."""
    task = context.request.task
    try:
        return FUNCTIONS[type(task)](task, context)
    except CohortError as error:
        code = "limit_exceeded" if isinstance(error, LimitError) else "invalid_input"
        failure = failures.failure(code, error.message, error.field, error.row, error.column)
        raise failures.TaskFailed(failure) from None


def _runs(task_type: type[Task[Outcome]]) -> Callable[[TaskFunction[Outcome]], object]:
    """Register a task's function. mypy checks that it returns the task's outcome type."""
    return lambda function: FUNCTIONS.setdefault(task_type, function)


@_runs(task_definitions.TrainTask)
def _train(task: task_definitions.TrainTask, context: TaskContext) -> task_outputs.NewModel:
    from score_ehr.workflows.train import train_model

    model = train_model(
        context.files,
        task.options,
        limits=context.limits,
        progress=context.progress,
        threads=context.request.threads,
        dask_scheduler=context.request.dask_scheduler,
    )
    return context.save_model(model)


@_runs(task_definitions.TrainPanelTask)
def _train_panel(
    task: task_definitions.TrainPanelTask, context: TaskContext
) -> task_outputs.NewPanel:
    from score_ehr.workflows.train_panel import config_for_adding, train_panel_model

    shared = context.shared_part
    # `model` names only the job. The service's options are this job's, and never the panel's.
    config = task.options.training_config()
    config.model_fields_set.discard("model")
    config.model_fields_set.update(SERVICE_OPTIONS)
    if shared is not None:
        columns = [c for c in task.earlier_columns if not shared.without_anchors.is_known(c)]
        config = config_for_adding(shared, config, columns)
    panel = train_panel_model(
        context.files if shared is None else context.files_to_score,
        config,
        task.options.phenotypes or {},
        shared=shared,
        limits=context.limits,
        progress=context.progress,
        threads=context.request.threads,
        dask_scheduler=context.request.dask_scheduler,
    )
    return context.save_panel(panel)


@_runs(task_definitions.ScoreTask)
def _score(task: task_definitions.ScoreTask, context: TaskContext) -> task_outputs.BulkScores:
    from score_ehr.scoring.drift import ScoreTotals, training_rates
    from score_ehr.workflows.predict import FlaggedRow, flagged_with_reasons, score_file
    from score_ehr.workflows.scoring_input import ScoringInput

    model = context.load_model()
    totals = ScoreTotals()
    flagged: list[FlaggedRow] = []

    def collect(data: ScoringInput, scored: pl.DataFrame, cohort_totals: ScoreTotals) -> None:
        nonlocal totals, flagged
        totals = cohort_totals
        if task.details:
            flagged = flagged_with_reasons(data, scored, MAX_FLAGGED_PATIENTS)

    with context.workspace.patient_ids.open("w") as id_file:
        summary = score_file(
            model,
            context.files_to_score,
            context.workspace.scores,
            format=task.format,
            options=task.options,
            details=task.details,
            limits=context.limits,
            progress=context.progress,
            on_done=collect,
            on_ids=lambda ids: id_file.writelines(f"{json.dumps(id_)}\n" for id_ in ids),
        )
    return {
        "summary": summary,
        "totals": asdict(totals),
        "training_rates": training_rates(model.report),
        "flagged": flagged,
    }


@_runs(task_definitions.InspectTask)
def _inspect(
    task: task_definitions.InspectTask, context: TaskContext
) -> task_outputs.InspectedCohort:
    from score_ehr.workflows.inspect import inspect_files

    return {"inspection": inspect_files(context.files, task.options, limits=context.limits)}


@_runs(task_definitions.FindAnchorsTask)
def _find_anchors(
    task: task_definitions.FindAnchorsTask, context: TaskContext
) -> task_outputs.PossibleAnchors:
    from score_ehr.workflows.find_anchors import find_anchors_in_files

    found = find_anchors_in_files(
        context.files, task.options, limits=context.limits, hide_small_groups=True
    )
    return {"found": found}


@_runs(task_definitions.EvaluateTask)
def _evaluate(
    task: task_definitions.EvaluateTask, context: TaskContext
) -> task_outputs.EvaluatedModel:
    from score_ehr.workflows.evaluate import evaluate_file

    evaluation = evaluate_file(
        context.load_model(), context.files_to_score, options=task.options, limits=context.limits
    )
    return {"evaluation": evaluation}


@_runs(task_definitions.SuggestTask)
def _suggest(
    task: task_definitions.SuggestTask, context: TaskContext
) -> task_outputs.SuggestedCharts:
    from score_ehr.workflows.suggest import suggest_charts

    suggestions = suggest_charts(
        context.load_model(),
        context.files_to_score,
        count=task.count,
        seed=task.seed,
        options=task.options,
        limits=context.limits,
    )
    return {"suggestions": suggestions}


@_runs(task_definitions.SampleTask)
def _sample(task: task_definitions.SampleTask, context: TaskContext) -> task_outputs.SampledCharts:
    drawn = _sampling_frame(task.options, context).draw(task.options.count, task.options.seed)
    return {
        "charts": drawn.table.to_dicts(),
        "new": drawn.new,
        "earlier": len(drawn.table) - drawn.new,
        "precision": drawn.precision,
        "warnings": drawn.warnings,
    }


@_runs(task_definitions.DrawRoundTask)
def _draw_round(
    task: task_definitions.DrawRoundTask, context: TaskContext
) -> task_outputs.RoundDraw:
    frame, records = _round_cohort(task.options, context)
    if task.drawn:
        frame = frame.after_drawing(task.drawn)
    drawn, key_columns = frame.draw(task.options.count, task.options.seed), frame.keys.columns
    rows = [
        task_outputs.DrawnRow(
            patient_id=patient_id,
            index_date=dates[0] if dates else None,
            stratum=stratum,
            weight=weight,
            label=label,
        )
        for patient_id, *dates, stratum, weight, label in drawn.table.rows()
    ]
    new_keys = drawn.table[key_columns].head(drawn.new)
    return {
        "id_column": key_columns[0],
        "new_rows": rows[: drawn.new],
        "records": records.of_charts(new_keys),
        "earlier_rows": rows[drawn.new :],
        "precision": drawn.precision,
    }


def _round_cohort(
    options: CohortOptions, context: TaskContext
) -> tuple["SamplingFrame", "CohortRecords"]:
    """Return the cohort's sampling frame and records. They are the same for each draw."""

    def read() -> tuple["SamplingFrame", "CohortRecords"]:
        from score_ehr.workflows.sample import read_records

        frame = _sampling_frame(options, context)
        # The records are cached here, so their counts need no entry of their own.
        return frame, read_records(replace(context.files, cache=None), options, context.limits)

    if context.cache is None:
        return read()
    reading = options.model_dump(mode="json", include=set(CohortOptions.model_fields))
    inputs = "round", sorted(context.request.digests.items()), reading, context.limits
    return context.cache.get_or_compute(inputs, read)


def _sampling_frame(options: CohortOptions, context: TaskContext) -> "SamplingFrame":
    from score_ehr.workflows.sample import read_sampling_frame

    model = context.load_model() if context.workspace.model.exists() else None
    files = context.files if model is None else context.files_to_score
    return read_sampling_frame(files, options, model, context.limits)


@_runs(task_definitions.ReadWorksheetTask)
def _read_worksheet(
    task: task_definitions.ReadWorksheetTask, context: TaskContext
) -> task_outputs.WorksheetAnswers:
    from score_ehr.review.worksheet import read_worksheet

    options = CohortOptions(**task.options.model_dump(), levels=task.levels)
    return {"rows": read_worksheet(context.files.cohort, ReadContext(options, context.limits))}


@_runs(task_definitions.RecalibrateTask)
def _recalibrate(
    task: task_definitions.RecalibrateTask, context: TaskContext
) -> task_outputs.NewModel:
    from score_ehr.workflows.recalibrate import recalibrate_model

    model = recalibrate_model(
        context.load_model(),
        context.files_to_score if context.request.files else None,
        task.options,
        known_as=task.parent,
        limits=context.limits,
    )
    return context.save_model(model)
