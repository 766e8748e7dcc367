"""What an operation is given: who asks, their files, and their options."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from app.store.keys import Role
from score_ehr.options import EvaluationOptions, FileOptions, RecalibrationOptions

MAX_FILE_NAME = 200
MAX_CHARTS = 1000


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


class CohortOptions(FileOptions):
    """How this cohort differs from the one the version was trained on."""

    dataset_id: str | None = Field(None, description="A stored cohort, instead of a file.")

    def for_reading(self) -> FileOptions:
        given = self.model_dump(include=set(FileOptions.model_fields), exclude_unset=True)
        return FileOptions(**given)


class EvaluateOptions(EvaluationOptions, CohortOptions):
    pass


class RecalibrateOptions(RecalibrationOptions, CohortOptions):
    pass


class BulkOptions(CohortOptions):
    format: Literal["csv", "parquet"] = "csv"


class SuggestOptions(CohortOptions):
    count: int = Field(20, ge=1, le=MAX_CHARTS)
    seed: int = Field(0, ge=0, lt=2**32)


class DatasetOptions(Strict):
    name: str | None = Field(None, max_length=MAX_FILE_NAME, description="Default: the file's.")
    retention_days: float | None = Field(
        None, gt=0, le=36_500, description="Can shorten SCORE_DATASET_RETENTION_DAYS only."
    )
