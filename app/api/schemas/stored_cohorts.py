"""Stored cohorts, which the API calls datasets."""

from datetime import datetime

from pydantic import BaseModel, Field


class StoredFile(BaseModel):
    size: int
    sha256: str


class Dataset(BaseModel):
    id: str
    name: str | None
    files: dict[str, StoredFile]
    created_by: str
    created_at: datetime
    expires_at: datetime | None
    parent_id: str | None = Field(
        description="The cohort that this one extends. Deleting the parent also deletes this one."
    )


class DatasetList(BaseModel):
    datasets: list[Dataset] = Field(description="Newest first.")
