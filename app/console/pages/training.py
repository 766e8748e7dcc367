"""The pages that upload a cohort, show how it was read, and start training with its settings."""

import hashlib
import re
import secrets
from typing import Any

from fastapi import Request, Response

from app.console.anchor_finder import AnchorResults, find_from_form, with_ticked_anchors
from app.console.definitions_form import definitions_from_form, definitions_to_form
from app.console.form_protection import Fields, Submitted, console_router
from app.console.forms import FORM_ERRORS, form_error
from app.console.rendering import page, redirect
from app.console.tables_form import table_forms, tables_to_form, without_tables
from app.console.training_form import config_from_form, config_to_form, option_groups
from app.jobs.panel_options import TrainOptions
from app.service import cohort_analysis, stored_cohorts
from app.service.jobs import train
from app.service.operation_arguments import Caller, DatasetOptions, UploadedFiles
from app.service.shared_resources import Services
from app.store import datasets, jobs, panels, registry
from app.web.dependencies import CurrentCaller, CurrentServices, get_services
from app.web.disconnects import while_connected
from app.web.http_errors import Problem, to_problem, validated
from app.web.parameters import Offset
from app.web.uploaded_options import ANCHORS_FILE, add_anchors
from app.web.uploads import COHORT_PARTS, save_chosen_files, save_file
from score_ehr.options import TrainingConfig
from score_ehr.report.raw_tables import ROLES
from score_ehr.workflows.inspect import Inspection
from score_ehr.workflows.training_input import NO_LABELS_OR_ANCHORS

PAGE_SIZE = 20

router = console_router()


@router.get("/train")
async def upload_form(request: Request, services: CurrentServices, offset: Offset = 0) -> Response:
    return await _upload_page(request, services, offset)


@router.post("/train")
async def upload(request: Request, services: CurrentServices, caller: CurrentCaller) -> Response:
    try:
        async with stored_cohorts.scratch_folder() as folder:
            uploaded = await save_chosen_files(await request.form(), COHORT_PARTS, folder)
            dataset = await stored_cohorts.store(
                services, caller, uploaded, DatasetOptions.model_validate({})
            )
    except FORM_ERRORS as error:
        return await _upload_page(request, services, 0, **form_error(error))
    return redirect(request, f"/cohorts/{dataset.id}")


@router.get("/cohorts/{dataset_id}")
async def propose_settings(
    dataset_id: str,
    request: Request,
    services: CurrentServices,
    like: str | None = None,
) -> Response:
    """Show the settings of the job `like`, or else the settings that the files suggest."""
    dataset = await services.read(datasets.get, dataset_id)
    definitions: dict[str, Any] = {}
    if like is None:
        config = TrainingConfig(model=_model_name(dataset.name or ""), dataset_id=dataset.id)
        inspection = await _inspect(request, config)
        suggested = config.model_copy(update=dict(inspection["suggested_config"]))
    else:
        job = await services.read(jobs.get, like)
        if job.kind != "train":
            raise Problem(404, f"Job {job.id} is not a training job, so it has no settings.")
        options = TrainOptions(**job.config | {"dataset_id": dataset.id})
        if options.add_to is not None:
            member = await services.read(panels.member, options.add_to, options.add_to_version)
            path = f"/models/{member.model}/versions/{member.version}/add"
            return redirect(request, f"{path}?like={job.id}")
        suggested, definitions = options.training_config(), options.phenotypes or {}
    if like is not None or suggested != config:
        inspection = await _inspect(request, suggested)
    fields = config_to_form(suggested) | {"phenotypes": definitions_to_form(definitions)}
    return await _settings_page(request, services, dataset, fields, inspection)


@router.post("/cohorts/{dataset_id}")
async def check_or_train(
    dataset_id: str,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    dataset = await services.read(datasets.get, dataset_id)
    inspection, fields = None, with_ticked_anchors(fields)
    try:
        config = config_from_form(fields, dataset.id)
        async with stored_cohorts.scratch_folder() as folder:
            code_list = await save_file(await request.form(), ANCHORS_FILE, folder)
            config = await add_anchors(config, code_list)
        definitions = await definitions_from_form(request, fields)
        fields = fields | {"phenotypes": definitions_to_form(definitions)}
        if definitions and fields.get("action") == "train":
            # Only the job can check the definitions, and there each one fails alone.
            panel = _panel_options(config, definitions)
            job = await start_training(services, caller, panel, fields.get("submission", ""))
            return redirect(request, f"/jobs/{job.id}")
        inspection = await _inspect(request, config)
        # A browser does not keep a chosen file, so its codes become part of the form's text.
        settled = config_to_form(config)
        fields = without_tables(fields) | {name: settled[name] for name in ("anchors", "sources")}
        if inspection["ok"] and fields.get("action") == "train":
            job = await start_training(services, caller, config, fields.get("submission", ""))
            return redirect(request, f"/jobs/{job.id}")
    except FORM_ERRORS as error:
        # The form still needs the columns and codes to choose from.
        default_config = TrainingConfig(dataset_id=dataset.id)
        inspection = inspection or await _inspect(request, default_config)
        return await _settings_page(
            request, services, dataset, fields, inspection, to_problem(error)
        )
    results = await find_from_form(request, fields, dataset.id)
    return await _settings_page(request, services, dataset, fields, inspection, results=results)


@router.post("/cohorts/{dataset_id}/anchors")
async def find_anchors(dataset_id: str, request: Request, fields: Submitted) -> Response:
    """Render only the results, which anchor_finder.js puts into the settings page."""
    results = await find_from_form(request, fields, dataset_id)
    return page(request, "parts/anchor_results", results=results, fields=fields)


@router.get("/cohorts/{dataset_id}/delete")
async def delete_form(dataset_id: str, request: Request, services: CurrentServices) -> Response:
    return page(request, "delete_cohort", dataset=await services.read(datasets.get, dataset_id))


@router.post("/cohorts/{dataset_id}/delete")
async def delete(
    dataset_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    await stored_cohorts.delete(services, caller, dataset_id)
    return redirect(request, "/train")


async def _upload_page(
    request: Request, services: Services, offset: int, **error_details: Any
) -> Response:
    cohorts = await services.read(datasets.search, limit=PAGE_SIZE + 1, offset=offset)
    older = offset + PAGE_SIZE if len(cohorts) > PAGE_SIZE else None
    return page(request, "upload", stored_cohorts=cohorts[:PAGE_SIZE], older=older, **error_details)


async def _inspect(request: Request, config: TrainingConfig) -> Inspection:
    query = cohort_analysis.inspect(get_services(request), request.user, UploadedFiles(), config)
    return await while_connected(request, query)


def _panel_options(config: TrainingConfig, definitions: dict[str, Any]) -> TrainOptions:
    if config.anchors:
        detail = "In a panel, each phenotype has its own anchors. Move these into its row."
        raise Problem(422, detail, field="config.anchors")
    values = config.model_dump(exclude_unset=True)
    # The form proposes a label column. It is not a code, even if no definition names it.
    if (label := values.pop("label", None)) and label not in config.ignore:
        values["ignore"] = [*config.ignore, label]
    return validated(TrainOptions, values | {"phenotypes": definitions}, within="config")


async def start_training(
    services: Services, caller: Caller, config: TrainingConfig, submission: str
) -> jobs.JobRecord:
    """Start training. Submitting the same form twice starts only one job."""
    form_content = (submission + config.model_dump_json()).encode(errors="replace")
    return await train(
        services, caller, UploadedFiles(), config, hashlib.sha256(form_content).hexdigest()
    )


async def _settings_page(
    request: Request,
    services: Services,
    dataset: datasets.DatasetRecord,
    fields: Fields,
    inspection: Inspection,
    form_problem: Problem | None = None,
    results: AnchorResults | None = None,
) -> Response:
    problem, wants_anchors = form_problem, False
    tables = inspection["tables"]
    wants_answers = form_problem is None and any(table["questions"] for table in tables)
    if (file_problem := inspection["problem"]) and not wants_answers:
        problem = form_problem or Problem(422, file_problem["message"], field=file_problem["field"])
        is_checking = form_problem is None and fields.get("action") != "train"
        wants_anchors = is_checking and file_problem["message"] == NO_LABELS_OR_ANCHORS
        if wants_anchors and fields.get("phenotypes"):  # the definitions have them
            problem, wants_anchors = None, False
    # Render in a thread, because listing thousands of codes would block scoring requests.
    return await services.run_batch(
        page,
        request,
        "training_settings",
        status=form_problem.status_code if form_problem else 200,
        problem=problem,
        dataset=dataset,
        fields=tables_to_form(tables) | fields,
        table_forms=table_forms(tables),
        table_roles={role: name.capitalize() for role, name in ROLES.items()},
        mappings={table["name"]: table["mapping"] for table in tables},
        wants_answers=wants_answers,
        inspection=inspection,
        code_names={code["code"]: code["name"] for code in inspection["codes"]},
        is_checked=form_problem is None,
        wants_anchors=wants_anchors,
        results=results,
        models=list(await services.read(registry.catalog)),
        option_groups=option_groups(),
        submission=secrets.token_hex(16),
    )


def _model_name(file_name: str) -> str:
    words = re.findall(r"[a-z0-9]+", file_name.partition(".")[0].lower())
    return "-".join(words)[:64] or TrainingConfig.model_fields["model"].default
