"""The audit trail."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import Query
from pydantic import BaseModel, Field

from app.store import audit_search
from app.web.admin_routes import admin_router
from app.web.dependencies import CurrentServices
from app.web.parameters import MAX_PAGE

router = admin_router("Audit")


class AuditFilter(BaseModel, extra="forbid"):
    actor: str | None = None
    action: str | None = None
    model: str | None = None
    version: int | None = None
    patient_id: str | None = None
    request_id: str | None = None
    since: datetime | None = Field(
        None, description="The start time, inclusive. UTC unless it has an offset."
    )
    until: datetime | None = Field(None, description="The end time, exclusive.")
    before: int | None = Field(None, description="The `next` value of the previous page.")
    limit: int = Field(100, ge=1, le=MAX_PAGE)


class AuditEntry(BaseModel):
    id: int
    at: datetime
    actor: str
    action: str
    model: str | None
    version: int | None
    patient_id: str | None
    request_id: str | None
    detail: dict[str, Any] | None


class AuditPage(BaseModel):
    entries: list[AuditEntry] = Field(description="Newest first.")
    next: int | None = Field(description="Null on the last page.")


@router.get("/audit", response_model=AuditPage)
async def list_audit_entries(
    filters: Annotated[AuditFilter, Query()], services: CurrentServices
) -> Any:
    with_extra_row: dict[str, Any] = dict(filters, limit=filters.limit + 1)
    entries = await services.read(audit_search.search, **with_extra_row)
    page = entries[: filters.limit]
    return {"entries": page, "next": page[-1].id if len(entries) > len(page) else None}
