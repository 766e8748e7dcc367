"""The page that trains more phenotypes on the label-free fit of a panel."""

import secrets
from typing import Any

from fastapi import Request, Response

from app.console.definitions_form import definitions_from_form, definitions_to_form
from app.console.form_protection import Fields, Submitted, console_router
from app.console.forms import FORM_ERRORS, form_error, parse_options
from app.console.pages.training import start_training
from app.console.rendering import page, redirect
from app.jobs.panel_options import TrainOptions
from app.service.shared_resources import Services
from app.store import datasets, jobs, panels, registry
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.http_errors import Problem
from app.web.parameters import NameInPath, VersionInPath

router = console_router()


@router.get("/models/{name}/versions/{version}/add")
async def form(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    like: str | None = None,
) -> Response:
    """With `like`, start with that job's cohort and definitions: only the failed ones, if any."""
    member = await _member(services, name, version)
    fields = {"dataset_id": member.dataset_id or ""}
    if like is not None:
        job = await services.read(jobs.get, like)
        trained = {each["name"] for each in job.phenotypes or () if not each["error"]}
        sent = job.config.get("phenotypes", {})
        failed = {phenotype: d for phenotype, d in sent.items() if phenotype not in trained}
        fields = {"dataset_id": job.dataset_id, "phenotypes": definitions_to_form(failed or sent)}
    return await _page(request, services, member, fields)


@router.post("/models/{name}/versions/{version}/add")
async def add(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    member = await _member(services, name, version)
    try:
        if not (definitions := await definitions_from_form(request, fields)):
            raise Problem(422, "Type or upload the phenotypes to add.", field="phenotypes")
        fields = fields | {"phenotypes": definitions_to_form(definitions)}
        if not fields.get("dataset_id"):
            raise Problem(422, "Choose a stored cohort.", field="dataset_id")
        values = {
            "phenotypes": definitions,
            "dataset_id": fields["dataset_id"],
            "add_to": member.model,
            "add_to_version": member.version,
        }
        options = parse_options(TrainOptions, values, *values)
        job = await start_training(services, caller, options, fields.get("submission", ""))
    except FORM_ERRORS as error:
        return await _page(request, services, member, fields, **form_error(error))
    return redirect(request, f"/jobs/{job.id}")


async def _member(services: Services, name: str, version: str) -> registry.Version:
    key = await services.catalog.resolve(name, version, latest=True)
    return await services.read(panels.member, *key)


async def _page(
    request: Request, services: Services, member: registry.Version, fields: Fields, **error: Any
) -> Response:
    return page(
        request,
        "add_phenotypes",
        member=member,
        fields=fields,
        cohorts=await services.read(datasets.search),
        submission=secrets.token_hex(16),
        **error,
    )
