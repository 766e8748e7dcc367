"""Models, versions and aliases."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from app.service.operation_arguments import StrictModel
from score_ehr.scoring.phenotype_model import ExpectedInputs


class ModelSummary(BaseModel):
    name: str
    versions: list[int]
    aliases: dict[str, int]


class ModelList(BaseModel):
    models: list[ModelSummary]


class VersionSummary(BaseModel):
    model: str
    version: int
    aliases: list[str]
    created_at: datetime


class ModelDetail(BaseModel):
    name: str
    versions: list[VersionSummary] = Field(description="Oldest first.")
    aliases: dict[str, int]


class VersionDetail(VersionSummary):
    """A model version. A caller with the scorer role gets only the fields up to `inputs`."""

    inputs: ExpectedInputs
    created_by: str | None = None
    job_id: str | None = None
    dataset_id: str | None = None
    shared_sha256: str | None = Field(None, description="The same for all members of a panel.")
    config: dict[str, Any] | None = None
    report: dict[str, Any] | None = None
    lineage: dict[str, Any] | None = None


class ImportOptions(StrictModel):
    pass


class ImportedVersion(BaseModel):
    model: str
    version: int


class ImportedFile(ImportedVersion):
    """For a panel, `model` is the member that the path names, or else the first."""

    members: list[ImportedVersion] | None = Field(
        None, description="All the new versions, if the file held several models."
    )


class RecalibratedVersion(ImportedVersion):
    parent: int
    report: dict[str, Any]


class AliasTarget(StrictModel):
    version: int = Field(ge=1, lt=2**63)


class Alias(BaseModel):
    model: str
    alias: str
    version: int
    previous_version: int | None


class AliasMove(Alias):
    id: int
    at: datetime
    actor: str


class AliasHistory(BaseModel):
    moves: list[AliasMove] = Field(description="Newest first.")
