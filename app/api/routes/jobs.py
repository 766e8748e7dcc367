"""Routes that start training and bulk-scoring jobs, and return their status and results."""

from typing import Annotated, Any

from anyio import to_thread
from fastapi import Header, Request, Response

from app.api.openapi import file_response, form_body
from app.api.schemas.jobs import EXAMPLE_CONFIG, Accepted, FlaggedList, Job, JobList
from app.jobs.panel_options import TrainOptions
from app.service import jobs as operations
from app.service.operation_arguments import BulkOptions
from app.service.shared_resources import Services
from app.store import jobs
from app.web import downloads
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.parameters import Limit, NameInPath, Offset, VersionInPath
from app.web.uploads import COHORT_PARTS, SCORING_PARTS, receive_form
from app.web.urls import link

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Repeating a request with the same key returns the original job.",
    ),
]

router = admin_router("Jobs")


@router.post(
    "/train", status_code=202, openapi_extra=form_body(COHORT_PARTS, TrainOptions, EXAMPLE_CONFIG)
)
async def train(
    request: Request,
    response: Response,
    services: CurrentServices,
    caller: CurrentCaller,
    idempotency_key: IdempotencyKey = None,
) -> Accepted:
    """Train a new version from the uploaded files, or from `config.dataset_id`.

    With `phenotypes`, train a panel: a new version of one model for each phenotype.
    """
    await _reject_if_queue_full(services, idempotency_key)
    async with receive_form(request, COHORT_PARTS, TrainOptions) as (uploaded, config):
        job = await operations.train(services, caller, uploaded, config, idempotency_key)
    return _accepted(request, response, job)


@router.post(
    "/models/{name}/versions/{version}/score",
    status_code=202,
    openapi_extra=form_body(SCORING_PARTS, BulkOptions, '{"format": "csv"}'),
)
async def score_a_file(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    response: Response,
    services: CurrentServices,
    caller: CurrentCaller,
    idempotency_key: IdempotencyKey = None,
) -> Accepted:
    """Score a whole cohort in the background. The scores are at `/jobs/{job_id}/result`."""
    name, number = await services.catalog.resolve(name, version, latest=True)
    await _reject_if_queue_full(services, idempotency_key)
    async with receive_form(request, SCORING_PARTS, BulkOptions) as (uploaded, options):
        job = await operations.score_in_bulk(
            services, caller, name, number, uploaded, options, idempotency_key
        )
    return _accepted(request, response, job)


@router.get("/jobs", response_model=JobList)
async def list_jobs(
    services: CurrentServices,
    status: jobs.Status | None = None,
    kind: jobs.Kind | None = None,
    model: str | None = None,
    limit: Limit = 100,
    offset: Offset = 0,
) -> Any:
    matches = await services.read(
        jobs.search, status=status, kind=kind, model=model, limit=limit, offset=offset
    )
    return {"jobs": matches}


@router.get("/jobs/{job_id}", response_model=Job)
async def read_a_job(job_id: str, services: CurrentServices) -> Any:
    job = await services.read(jobs.get, job_id)
    if job.status == "succeeded":  # the caller's next request is likely to use the new version
        await services.catalog.models.refresh()
    return job


@router.post("/jobs/{job_id}/cancel", response_model=Job)
async def cancel_a_job(job_id: str, services: CurrentServices, caller: CurrentCaller) -> Any:
    return await operations.cancel(services, caller, job_id)


@router.get(
    "/jobs/{job_id}/result",
    response_class=Response,
    responses=file_response("The scores of a bulk job.", *downloads.RESULT_TYPES.values()),
)
async def download_scores(
    job_id: str, services: CurrentServices, caller: CurrentCaller
) -> Response:
    return await downloads.scores(job_id, services, caller)


@router.get("/jobs/{job_id}/flagged", response_model=FlaggedList)
async def list_flagged_patients(
    job_id: str,
    services: CurrentServices,
    caller: CurrentCaller,
    limit: Limit = 100,
    offset: Offset = 0,
) -> Any:
    """List up to 1,000 flagged patients of a bulk job, highest γ first, with the reasons.

    The job must have been started with `details`.
    """
    job = await services.read(jobs.get, job_id)
    return {"patients": await operations.flagged(services, caller, job, limit, offset)}


async def _reject_if_queue_full(services: Services, idempotency_key: str | None) -> None:
    if idempotency_key is None:  # a repeated request needs no place in the queue
        await to_thread.run_sync(services.queue.check_room)


def _accepted(request: Request, response: Response, job: jobs.JobRecord) -> Accepted:
    response.headers["Location"] = link(request, f"/jobs/{job.id}")
    return Accepted(job_id=job.id)
