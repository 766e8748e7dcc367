"""Health probes and metrics."""

from typing import Literal

from anyio import to_thread
from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel

from app.api.openapi import file_response
from app.service.errors import Outage
from app.store import Unavailable, jobs, score_totals
from app.web.dependencies import CurrentServices
from app.web.http_errors import Problem

# Access to these routes is set in `app.web.access_policies`.
router = APIRouter(tags=["Operations"])


class Health(BaseModel):
    status: Literal["live", "ready", "degraded"]
    detail: str | None = None


@router.get("/health/live", response_model_exclude_none=True)
async def live() -> Health:
    """Check that the process responds. This ignores the database, so an outage restarts nothing."""
    return Health(status="live")


@router.get("/health/ready", response_model_exclude_none=True)
async def ready(services: CurrentServices) -> Health:
    """Return 503 if this replica should get no traffic, or `degraded` if it works only in part."""
    try:
        mismatch = await services.check_database()
    except Outage:
        if services.settings.audit == "log" and services.catalog.has_open_versions:
            return Health(
                status="degraded", detail="The database is down. Cached versions can still score."
            )
        raise
    if mismatch:
        raise Problem(503, mismatch)
    if not services.catalog.production_is_readable:
        # Not a 503, because the gateway would drop every replica and nobody could roll back.
        return Health(status="degraded", detail="A version in production cannot be opened.")
    return Health(status="ready")


@router.get(
    "/metrics",
    response_class=Response,
    responses=file_response("Metrics in the Prometheus text format.", "text/plain"),
)
async def metrics(services: CurrentServices) -> Response:
    try:
        job_counts = await services.read(jobs.counts)
        drift = await services.read(score_totals.warnings)
    except Unavailable:
        job_counts, drift = None, {}
    text = await to_thread.run_sync(services.metrics.render, job_counts, drift)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
