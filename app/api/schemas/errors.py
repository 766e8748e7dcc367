"""The error document."""

from pydantic import BaseModel, Field


class FieldError(BaseModel):
    field: str
    detail: str


class ProblemDocument(BaseModel):
    """An error in the format of RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    field: str | None = Field(None, description="The field, form part or header at fault.")
    row: int | None = None
    column: str | None = None
    errors: list[FieldError] | None = Field(None, description="One entry for each invalid field.")
    request_id: str | None = None
