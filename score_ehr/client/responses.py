"""The types of the service's responses. At run time they are plain dicts."""

from typing import Any, NotRequired, TypedDict

from score_ehr.scoring.patient_score import Counted, ScoreExplanation


class PhenotypeResult(TypedDict):
    """The score of one patient. The manual's page on the HTTP API describes each field."""

    patient_id: str | None
    model: str
    version: int
    gamma: float
    predicted_label: int
    threshold: float
    embedding: list[float]
    unknown_codes: list[str]
    warnings: list[str]
    levels: NotRequired[dict[str, float]]
    embedding_sd: NotRequired[list[float]]
    explanation: NotRequired[ScoreExplanation]
    counted: NotRequired[Counted]


class JobErrorDetails(TypedDict):
    """Why a job failed, and the place in the input that caused it, if there is one."""

    code: str
    message: str
    field: str | None
    row: int | None
    column: str | None


class PhenotypeStatus(TypedDict):
    """What a panel's job made of one definition: a version of a model, or else an `error`."""

    name: str
    model: str | None
    version: int | None
    error: str | None


class JobStatus(TypedDict):
    """The state of a job. Times are in ISO 8601 format."""

    id: str
    kind: str
    status: str
    progress: float
    stage: str | None
    error: JobErrorDetails | None
    model: str
    version: int | None
    dataset_id: str
    config: dict[str, Any]
    summary: dict[str, Any] | None
    phenotypes: NotRequired[list[PhenotypeStatus] | None]
    attempts: int
    created_by: str
    created_at: str
    started_at: str | None
    finished_at: str | None
