"""The pages that list, show and cancel jobs, and that list a job's flagged patients."""

from typing import Any

from fastapi import Request, Response

from app.console.form_protection import console_router
from app.console.rendering import page, redirect
from app.jobs.task_definitions import MAX_FLAGGED_PATIENTS
from app.service import jobs as operations
from app.store import jobs
from app.web import downloads
from app.web.dependencies import CurrentCaller, CurrentServices
from app.web.parameters import Offset

PAGE_SIZE = 50

router = console_router()
router.post("/jobs/{job_id}/result")(downloads.scores)


@router.get("/jobs")
async def list_jobs(request: Request, services: CurrentServices, offset: Offset = 0) -> Response:
    page_of_jobs = await services.read(jobs.search, limit=PAGE_SIZE + 1, offset=offset)
    older = offset + PAGE_SIZE if len(page_of_jobs) > PAGE_SIZE else None
    return page(request, "jobs", jobs=page_of_jobs[:PAGE_SIZE], older=older)


@router.get("/jobs/{job_id}")
async def show_job(job_id: str, request: Request, services: CurrentServices) -> Response:
    return page(request, "job", job=await services.read(jobs.get, job_id))


@router.get("/jobs/{job_id}/patients")
async def list_flagged(
    job_id: str,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    offset: Offset = 0,
) -> Response:
    job = await services.read(jobs.get, job_id)
    patients = await operations.flagged(services, caller, job, PAGE_SIZE, offset)
    listed = min(MAX_FLAGGED_PATIENTS, (job.summary or {})["predicted_positive"])
    more = offset + PAGE_SIZE if offset + PAGE_SIZE < listed else None
    return page(request, "flagged", job=job, patients=patients, listed=listed, more=more)


@router.get("/jobs/{job_id}/progress")
async def progress(job_id: str, services: CurrentServices) -> dict[str, Any]:
    job = await services.read(jobs.get, job_id)
    return {"status": job.status, "stage": job.stage, "progress": job.progress}


@router.post("/jobs/{job_id}/cancel")
async def cancel(
    job_id: str, request: Request, services: CurrentServices, caller: CurrentCaller
) -> Response:
    job = await operations.cancel(services, caller, job_id)
    return redirect(request, f"/jobs/{job.id}")
