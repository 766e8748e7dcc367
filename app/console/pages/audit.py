"""The audit trail. Its filter is a POST, to keep patient ids out of addresses and gateway logs."""

from datetime import UTC, date, datetime, time

from fastapi import Request, Response
from pydantic import BaseModel

from app.console.form_protection import Fields, Submitted, console_router
from app.console.formatting import ACTIONS
from app.console.rendering import page
from app.service.shared_resources import Services
from app.store import audit_search
from app.web.dependencies import CurrentServices
from app.web.http_errors import validated

PAGE_SIZE = 50

router = console_router()


class _Filter(BaseModel):
    actor: str | None = None
    action: str | None = None
    model: str | None = None
    patient_id: str | None = None
    first_day: date | None = None
    last_day: date | None = None
    before: int | None = None


@router.get("/audit")
async def latest_entries(request: Request, services: CurrentServices) -> Response:
    return await _entries(request, services, {})


@router.post("/audit")
async def matching_entries(
    request: Request, services: CurrentServices, fields: Submitted
) -> Response:
    filters = {
        name: text for name in _Filter.model_fields if (text := fields.get(name, "").strip())
    }
    return await _entries(request, services, filters)


async def _entries(request: Request, services: Services, fields: Fields) -> Response:
    criteria = validated(_Filter, fields)
    entries = await services.read(
        audit_search.search,
        **criteria.model_dump(exclude={"first_day", "last_day"}),
        since=_utc_datetime(criteria.first_day, time.min),
        until=_utc_datetime(criteria.last_day, time.max),
        limit=PAGE_SIZE + 1,
    )
    return page(
        request,
        "audit",
        fields=fields,
        actions=ACTIONS,
        entries=entries[:PAGE_SIZE],
        has_older=len(entries) > PAGE_SIZE,
        scores_are_logged=services.settings.audit == "log",
    )


def _utc_datetime(day: date | None, at: time) -> datetime | None:
    return None if day is None else datetime.combine(day, at, UTC)
