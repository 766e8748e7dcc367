"""Jobs, and the stored cohorts they work on."""

import json
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from app.api.schemas.common import EXAMPLE_MODEL, MAX_PAGE, Strict
from app.api.uploads import MAX_FILE_NAME
from app.store.jobs import Kind, Status
from score_ehr.model import FileOptions

EXAMPLE_CONFIG = json.dumps(
    {
        "model": EXAMPLE_MODEL,
        "covariates": ["age", "female", "utilization"],
        "log_covariates": ["utilization"],
        "anchors": ["PheCode:428.2"],
    }
)


class CohortOptions(FileOptions):
    """How this cohort differs from the one the version was trained on."""

    dataset_id: str | None = Field(None, description="A stored cohort, instead of a file.")

    def for_reading(self) -> FileOptions:
        given = self.model_dump(include=set(FileOptions.model_fields), exclude_unset=True)
        return FileOptions(**given)


class BulkOptions(CohortOptions):
    format: Literal["csv", "parquet"] = "csv"


class SuggestOptions(CohortOptions):
    count: int = Field(20, ge=1, le=MAX_PAGE)
    seed: int = Field(0, ge=0, lt=2**32)


class DatasetOptions(Strict):
    name: str | None = Field(None, max_length=MAX_FILE_NAME, description="Default: the file's.")
    retention_days: float | None = Field(
        None, gt=0, le=36_500, description="Can shorten SCORE_DATASET_RETENTION_DAYS only."
    )


class Accepted(BaseModel):
    job_id: str


class JobError(BaseModel):
    code: str
    message: str
    field: str | None = None
    row: int | None = None
    column: str | None = None


class Job(BaseModel):
    id: str
    kind: Kind
    status: Status
    progress: float = Field(ge=0, le=1)
    stage: str | None
    error: JobError | None
    model: str
    version: int | None = Field(description="The version that was made, or that scores.")
    dataset_id: str
    config: dict[str, Any]
    summary: dict[str, Any] | None = Field(description="Of a finished bulk scoring.")
    attempts: int
    created_by: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class JobList(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")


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


class DatasetList(BaseModel):
    datasets: list[Dataset] = Field(description="Newest first.")
