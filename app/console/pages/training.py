"""Upload a cohort, see how it was understood, choose the settings and start training."""

import hashlib
import re
import secrets

from fastapi import Request, Response

from app.console.access import Fields, Submitted, console_router
from app.console.rendering import page, redirect
from app.console.training_form import from_fields, further_settings, to_fields
from app.jobs.workspace import new_workspace
from app.service import cohort_queries, cohorts
from app.service.errors import OperationError
from app.service.jobs import train
from app.service.parameters import Caller, DatasetOptions, Uploaded
from app.service.process_state import Services
from app.store import QueueFull, datasets, jobs, registry
from app.web.dependencies import CurrentCaller, CurrentServices, services_of
from app.web.disconnects import while_connected
from app.web.parameters import Offset
from app.web.problems import Problem, as_problem
from app.web.uploads import COHORT_PARTS, save_files
from score_ehr.options import TrainingConfig
from score_ehr.workflows.inspect import Inspection
from score_ehr.workflows.training_input import NOTHING_TO_LEARN_FROM

PAGE_SIZE = 20

router = console_router()


@router.get("/train")
async def ask_for_a_cohort(
    request: Request, services: CurrentServices, offset: Offset = 0
) -> Response:
    stored = await services.read(datasets.search, limit=PAGE_SIZE + 1, offset=offset)
    older = offset + PAGE_SIZE if len(stored) > PAGE_SIZE else None
    return page(request, "upload", stored=stored[:PAGE_SIZE], older=older)


@router.post("/train")
async def upload(request: Request, services: CurrentServices, caller: CurrentCaller) -> Response:
    with new_workspace() as workspace:
        uploaded = await save_files(await request.form(), COHORT_PARTS, workspace.folder)
        dataset = await cohorts.store(services, caller, uploaded, DatasetOptions.model_validate({}))
    return redirect(request, f"/cohorts/{dataset.id}")


@router.get("/cohorts/{dataset_id}")
async def propose_settings(
    dataset_id: str,
    request: Request,
    services: CurrentServices,
    like: str | None = None,
) -> Response:
    """Those of the job `like`, or else what the files suggest."""
    dataset = await services.read(datasets.get, dataset_id)
    if like is None:
        config = TrainingConfig(model=_model_name(dataset.name or ""), dataset_id=dataset.id)
        found = await _inspect(request, config)
        suggested = config.model_copy(update=dict(found["suggested_config"]))
    else:
        job = await services.read(jobs.get, like)
        if job.kind != "train":
            raise Problem(404, f"Job {job.id} is not a training, so it has no settings to reuse.")
        suggested = TrainingConfig(**job.config | {"dataset_id": dataset.id})
    if like is not None or suggested != config:
        found = await _inspect(request, suggested)
    return await _settings_page(request, services, dataset, to_fields(suggested), found)


@router.post("/cohorts/{dataset_id}")
async def check_or_train(
    dataset_id: str,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    dataset = await services.read(datasets.get, dataset_id)
    found = None
    try:
        config = from_fields(fields, dataset.id)
        found = await _inspect(request, config)
        if found["ok"] and fields.get("action") == "train":
            job = await _start(services, caller, config, fields.get("submission", ""))
            return redirect(request, f"/jobs/{job.id}")
    except (Problem, OperationError, QueueFull) as error:
        # The form still needs the columns and codes to choose from.
        plain = TrainingConfig(dataset_id=dataset.id)
        found = found or await _inspect(request, plain)
        return await _settings_page(request, services, dataset, fields, found, as_problem(error))
    return await _settings_page(request, services, dataset, fields, found)


@router.get("/cohorts/{dataset_id}/delete")
async def ask_to_delete(dataset_id: str, request: Request, services: CurrentServices) -> Response:
    return page(request, "delete", dataset=await services.read(datasets.get, dataset_id))


@router.post("/cohorts/{dataset_id}/delete")
async def delete(
    dataset_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    await cohorts.delete(services, caller, dataset_id)
    return redirect(request, "/train")


async def _inspect(request: Request, config: TrainingConfig) -> Inspection:
    question = cohort_queries.inspect(services_of(request), request.user, Uploaded(), config)
    return await while_connected(request, question)


async def _start(
    services: Services, caller: Caller, config: TrainingConfig, submission: str
) -> jobs.JobRecord:
    """A form that is sent twice starts one job."""
    sent = (submission + config.model_dump_json()).encode(errors="replace")
    return await train(services, caller, Uploaded(), config, hashlib.sha256(sent).hexdigest())


async def _settings_page(
    request: Request,
    services: Services,
    dataset: datasets.DatasetRecord,
    fields: Fields,
    found: Inspection,
    refusal: Problem | None = None,
) -> Response:
    fault = found["problem"]
    return await services.run_batch(  # listing thousands of codes would hold up scoring
        page,
        request,
        "settings",
        status=refusal.status_code if refusal else 200,
        problem=refusal or (fault and Problem(422, fault["message"], field=fault["field"])),
        dataset=dataset,
        fields=fields,
        found=found,
        is_checked=refusal is None,
        wants_anchors=bool(fault and fault["message"] == NOTHING_TO_LEARN_FROM)
        and request.method == "GET",
        models=list(await services.read(registry.catalog)),
        further=further_settings(),
        submission=secrets.token_hex(16),
    )


def _model_name(file_name: str) -> str:
    words = re.findall(r"[a-z0-9]+", file_name.partition(".")[0].lower())
    return "-".join(words)[:64] or TrainingConfig.model_fields["model"].default
