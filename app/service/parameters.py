"""What an operation is given: who asks, their files, and their options."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from app.store.keys import Role
from app.store.rounds import Verdict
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
    """`name` is the actor of the audit trail: a key's name, or `jwt:` and a token's subject."""

    name: str
    role: Role


@dataclass
class Uploaded:
    """`paths` are by part name; `name` is what the sender called the cohort's file."""

    paths: dict[str, Path] = field(default_factory=dict)
    name: str | None = None


class Strict(BaseModel):
    """A misspelt field is refused: ignoring it would change the answer in silence."""

    model_config = ConfigDict(extra="forbid", strict=True)


class StoredCohortOptions(FileOptions):
    """How this cohort differs from the one the version was trained on."""

    dataset_id: str | None = Field(None, description="A stored cohort, instead of a file.")

    def file_options(self) -> FileOptions:
        given = self.model_dump(include=set(FileOptions.model_fields), exclude_unset=True)
        return FileOptions(**given)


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


class DatasetOptions(Strict):
    name: str | None = Field(None, max_length=MAX_FILE_NAME, description="Default: the file's.")
    retention_days: float | None = Field(
        None, gt=0, le=36_500, description="Can shorten SCORE_DATASET_RETENTION_DAYS only."
    )


Count = Annotated[int, Field(ge=1, le=MAX_CHARTS, description="How many charts to draw.")]
Reviewer = Annotated[
    str, Field(min_length=1, max_length=260, pattern=r"^[^\s\x00]([^\n\x00]*[^\s\x00])?$")
]


class RoundOptions(Strict):
    model: str = Field(pattern=MODEL_NAME_PATTERN)
    version: int | None = Field(
        None, description="Whose scores give the strata, and whose config is used."
    )
    config: TrainingConfig | None = Field(
        None, description="With no version: it names the anchors."
    )
    dataset_id: str | None = Field(
        None, description="Default: the cohort of the version's training."
    )
    definition: str = Field(
        min_length=1, max_length=10_000, description="What makes a chart a case."
    )
    reviewers: list[Reviewer] = Field(
        min_length=1, max_length=50, description="Keys' names, or jwt: and a token's subject."
    )
    count: Count = 100
    double_share: float = Field(0.2, ge=0, le=1, description="The share that two reviewers get.")
    link: str | None = Field(
        None, max_length=2000, description="An EHR's address, with {patient_id}."
    )

    @field_validator("link")
    @classmethod
    def _opens_a_chart(cls, link: str | None) -> str | None:
        if link is not None and not re.fullmatch(r"https?://[^\s/{}]+/\S*\{patient_id\}\S*", link):
            raise ValueError("must be an http(s) address with {patient_id} after the host")
        return link


class MoreCharts(Strict):
    count: Count = 50


class GivenAnswer(Strict):
    answer: Verdict
    note: str = Field("", max_length=MAX_NOTE)
