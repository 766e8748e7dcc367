"""The error document."""

from pydantic import BaseModel, Field


class FieldError(BaseModel):
    field: str
    detail: str


class ProblemDocument(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    field: str | None = Field(None, description="The field, form part or header at fault.")
    row: int | None = None
    column: str | None = None
    errors: list[FieldError] | None = Field(None, description="Each of several fields at fault.")
    request_id: str | None = None
