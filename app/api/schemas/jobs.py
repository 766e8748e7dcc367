"""Jobs and their results."""

import json
from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from app.store.jobs import Kind, PhenotypeOutcome, Status
from app.web.parameters import EXAMPLE_MODEL
from score_ehr.scoring.patient_score import CodeEffect

EXAMPLE_CONFIG = json.dumps(
    {
        "model": EXAMPLE_MODEL,
        "covariates": ["age", "female", "utilization"],
        "log_covariates": ["utilization"],
        "anchors": ["PheCode:428.2"],
    }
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
    version: int | None = Field(description="The version that the job created or scores with.")
    dataset_id: str
    config: dict[str, Any]
    summary: dict[str, Any] | None = Field(description="The summary of a finished bulk job.")
    phenotypes: list[PhenotypeOutcome] | None = Field(
        None, description="The result of a job that trained a panel. Its `version` is null."
    )
    attempts: int
    created_by: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class JobList(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")


class FlaggedPatient(BaseModel):
    rank: int
    patient_id: str
    index_date: str | None
    gamma: float
    reasons: list[CodeEffect] = Field(description="The codes that raise the log-odds most.")


class FlaggedList(BaseModel):
    patients: list[FlaggedPatient]
