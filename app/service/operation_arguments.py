"""The arguments of an operation: the caller, the uploaded files and the options."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from app.store.keys import Role
from score_ehr.options import (
    MODEL_NAME_PATTERN,
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
    TrainingConfig,
)

MAX_FILE_NAME = 200
MAX_CHARTS = 1000
MAX_NOTE = 2000


@dataclass(frozen=True, slots=True)
class Caller:
    """An authenticated caller.

    `name` is the actor in the audit trail: an API key's name, or `jwt:` and a token's subject.
    A key has one role, and a token may have several.
    """

    name: str
    roles: tuple[Role, ...]

    @property
    def is_admin(self) -> bool:
        return "admin" in self.roles

    def has_any(self, roles: Iterable[Role]) -> bool:
        return any(role in self.roles for role in roles)

    def describe_roles(self) -> str:
        return f"The {' and '.join(self.roles)} role{'s' if len(self.roles) > 1 else ''}"


@dataclass
class UploadedFiles:
    """A request's files, keyed by form part. `name` is the cohort file's original name."""

    paths: dict[str, Path] = field(default_factory=dict)
    name: str | None = None


class StrictModel(BaseModel):
    """Rejects unknown fields, because ignoring a misspelt one would silently change the result."""

    model_config = ConfigDict(extra="forbid", strict=True)


class StoredCohortOptions(FileOptions):
    """How to read this cohort, whose layout may differ from that of the training cohort."""

    dataset_id: str | None = Field(None, description="A stored cohort to use instead of a file.")

    def file_options(self) -> FileOptions:
        values = self.model_dump(include=set(FileOptions.model_fields), exclude_unset=True)
        return FileOptions(**values)


class EvaluateOptions(EvaluationOptions, StoredCohortOptions):
    pass


class RecalibrateOptions(RecalibrationOptions, StoredCohortOptions):
    pass


class BulkOptions(StoredCohortOptions):
    format: Literal["csv", "parquet"] = "csv"
    details: bool = Field(
        False,
        description="Add predicted_label and unusual, and keep the flagged patients' reasons.",
    )


class SuggestOptions(StoredCohortOptions):
    count: int = Field(20, ge=1, le=MAX_CHARTS)
    seed: int = Field(0, ge=0, lt=2**32)


class DatasetOptions(StrictModel):
    name: str | None = Field(
        None, max_length=MAX_FILE_NAME, description="Defaults to the cohort file's name."
    )
    retention_days: float | None = Field(
        None,
        gt=0,
        le=36_500,
        description="Days to keep the cohort, up to SCORE_DATASET_RETENTION_DAYS.",
    )


Count = Annotated[int, Field(ge=1, le=MAX_CHARTS, description="How many charts to draw.")]
Reviewer = Annotated[
    str, Field(min_length=1, max_length=260, pattern=r"^[^\s\x00]([^\n\x00]*[^\s\x00])?$")
]


class RoundOptions(StrictModel):
    model: str = Field(pattern=MODEL_NAME_PATTERN)
    version: int | None = Field(
        None, description="The version whose scores define the strata and whose config is used."
    )
    config: TrainingConfig | None = Field(
        None, description="A config that names the anchors. Required if there is no version."
    )
    dataset_id: str | None = Field(
        None, description="Defaults to the cohort that the version was trained on."
    )
    definition: str = Field(
        min_length=1, max_length=10_000, description="The case definition that reviewers apply."
    )
    reviewers: list[Reviewer] = Field(
        min_length=1,
        max_length=50,
        description="Each is an API key's name, or `jwt:` followed by a token's subject.",
    )
    count: Count = 100
    double_share: float = Field(
        0.2, ge=0, le=1, description="The fraction of charts that are assigned to two reviewers."
    )
    link: str | None = Field(
        None,
        max_length=2000,
        description="The URL of a chart in the EHR, with {patient_id} as a placeholder.",
    )

    @field_validator("link")
    @classmethod
    def _check_link(cls, link: str | None) -> str | None:
        if link is not None and not re.fullmatch(r"https?://[^\s/{}]+/\S*\{patient_id\}\S*", link):
            raise ValueError("must be an http(s) URL with {patient_id} after the host")
        return link


class MoreCharts(StrictModel):
    count: Count = 50


class GivenAnswer(StrictModel):
    answer: str = Field(
        max_length=100,
        description="`yes`, `no` or `unsure`. In a round with `levels`, a level or `unsure`.",
    )
    note: str = Field("", max_length=MAX_NOTE)
