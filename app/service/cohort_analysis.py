"""Inspect or search a cohort, evaluate on it or draw charts from it, with no queued job."""

from functools import partial
from typing import Any

from app.jobs.task_definitions import (
    EvaluateTask,
    FindAnchorsTask,
    InspectTask,
    Outcome,
    SampleTask,
    SuggestTask,
    Task,
)
from app.jobs.task_outputs import SampledCharts
from app.service.loaded_versions import LoadedVersion
from app.service.operation_arguments import Caller, EvaluateOptions, SuggestOptions, UploadedFiles
from app.service.shared_resources import Services
from app.service.subprocess_tasks import run_task
from app.store import audit
from score_ehr.options import SamplingConfig, TrainingConfig
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.find_anchors import FoundAnchors
from score_ehr.workflows.inspect import Inspection


async def inspect(
    services: Services, caller: Caller, uploaded: UploadedFiles, config: TrainingConfig
) -> Inspection:
    task = InspectTask(options=config)
    outcome = await _run_and_audit(services, caller, task, uploaded, config.dataset_id)
    return outcome["inspection"]


async def find_anchors(
    services: Services, caller: Caller, uploaded: UploadedFiles, query: AnchorQuery
) -> FoundAnchors:
    task = FindAnchorsTask(options=query)
    return (await _run_and_audit(services, caller, task, uploaded, query.dataset_id))["found"]


async def evaluate(
    services: Services,
    caller: Caller,
    served: LoadedVersion,
    uploaded: UploadedFiles,
    options: EvaluateOptions,
) -> dict[str, Any]:
    task = EvaluateTask(options=options)
    outcome = await _run_and_audit(services, caller, task, uploaded, options.dataset_id, served)
    return {"model": served.name, "version": served.version, **outcome["evaluation"]}


async def suggest(
    services: Services,
    caller: Caller,
    served: LoadedVersion,
    uploaded: UploadedFiles,
    options: SuggestOptions,
) -> dict[str, Any]:
    task = SuggestTask(options=options.file_options(), count=options.count, seed=options.seed)
    outcome = await _run_and_audit(services, caller, task, uploaded, options.dataset_id, served)
    suggestions = outcome["suggestions"]
    # The response shows these patients' probabilities, so each one is audited as scored.
    entry = partial(audit.Entry, caller.name, "score", served.name, served.version)
    await services.audit_patients([entry(chart["patient_id"]) for chart in suggestions["charts"]])
    return {"model": served.name, "version": served.version, **suggestions}


async def sample(
    services: Services,
    caller: Caller,
    served: LoadedVersion | None,
    uploaded: UploadedFiles,
    config: SamplingConfig,
) -> SampledCharts:
    """Draw charts, stratified by a version's scores or, with no version, by the anchors."""
    task = SampleTask(options=config)
    return await _run_and_audit(services, caller, task, uploaded, config.dataset_id, served)


async def _run_and_audit(
    services: Services,
    caller: Caller,
    task: Task[Outcome],
    uploaded: UploadedFiles,
    dataset_id: str | None,
    served: LoadedVersion | None = None,
) -> Outcome:
    """Run the task, and record which files it read. The task's kind is the audit action."""
    name, version = (served.name, served.version) if served else (None, None)
    async with run_task(services, task, uploaded, dataset_id, served) as finished:
        detail = {"dataset_id": dataset_id, "sha256": finished.digests}
        await services.write(
            audit.record, audit.Entry(caller.name, task.kind, name, version, detail=detail)
        )
        return finished.outcome
