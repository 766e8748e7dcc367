"""The tasks that can run on a whole cohort, and the request that carries one to its process.

To add a task, declare its class here and write its function in `app.jobs.task_runners`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, Literal, TypeVar, Union

from pydantic import BaseModel, ConfigDict, Field

from app.jobs import task_outputs
from app.jobs.panel_options import TrainOptions
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import (
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
    SamplingConfig,
    TrainingConfig,
)
from score_ehr.workflows.anchor_query import AnchorQuery

# An explanation rescores the patient once per code, so a job explains only its top patients.
MAX_FLAGGED_PATIENTS = 1000

Outcome = TypeVar("Outcome")


class Task(BaseModel, Generic[Outcome]):
    """A unit of work and its options. The type parameter is the outcome that it returns."""

    # In strict mode, pydantic's mypy plugin also checks the types of a constructor's arguments.
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, hide_input_in_errors=True)

    kind: str


class TrainTask(Task[task_outputs.NewModel]):
    kind: Literal["train"] = "train"
    options: TrainingConfig


class TrainPanelTask(Task[task_outputs.NewPanel]):
    kind: Literal["train_panel"] = "train_panel"
    options: TrainOptions
    # If it adds to a panel: the columns that the earlier members read as labels, or ignore.
    earlier_columns: list[str] = []


class ScoreTask(Task[task_outputs.BulkScores]):
    kind: Literal["score"] = "score"
    options: FileOptions
    format: Literal["csv", "parquet"]
    details: bool


class InspectTask(Task[task_outputs.InspectedCohort]):
    kind: Literal["inspect"] = "inspect"
    options: TrainingConfig


class FindAnchorsTask(Task[task_outputs.PossibleAnchors]):
    kind: Literal["find_anchors"] = "find_anchors"
    options: AnchorQuery


class EvaluateTask(Task[task_outputs.EvaluatedModel]):
    kind: Literal["evaluate"] = "evaluate"
    options: EvaluationOptions


class SuggestTask(Task[task_outputs.SuggestedCharts]):
    kind: Literal["suggest"] = "suggest"
    options: FileOptions
    count: int
    seed: int


class SampleTask(Task[task_outputs.SampledCharts]):
    kind: Literal["sample"] = "sample"
    options: SamplingConfig


class DrawRoundTask(Task[task_outputs.RoundDraw]):
    """Draws charts as `SampleTask` does, and adds the coded record that a reviewer will see."""

    kind: Literal["draw_round"] = "draw_round"
    options: SamplingConfig
    # If the round has begun: the id, index date, stratum and weight of each chart drawn so far.
    drawn: list[tuple[str, str | None, str | None, float]] = []


class ReadWorksheetTask(Task[task_outputs.WorksheetAnswers]):
    kind: Literal["read_worksheet"] = "read_worksheet"
    options: FileOptions
    levels: list[str] = []


class RecalibrateTask(Task[task_outputs.NewModel]):
    kind: Literal["recalibrate"] = "recalibrate"
    options: RecalibrationOptions
    parent: tuple[str, int]  # the model's name and version


# Each task above is a subclass of `Task[its outcome]`, which is a subclass of `Task`.
TASK_TYPES = tuple(task for base in Task.__subclasses__() for task in base.__subclasses__())

if TYPE_CHECKING:
    AnyTask = Task[Any]
else:
    AnyTask = Annotated[Union[TASK_TYPES], Field(discriminator="kind")]  # noqa: UP007


class TaskRequest(BaseModel):
    """Everything that a task's process is given. `files` is keyed by `CohortFiles` field."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, hide_input_in_errors=True)

    task: AnyTask
    files: dict[str, Path]
    digests: dict[str, str] = {}  # the SHA-256 of each file
    uses_cache: bool = False
    limits: ReadLimits
    threads: int | None
    dask_scheduler: str | None

    def to_json(self) -> str:
        """Return JSON that omits unset options, so that they are still unset after parsing."""
        task = self.task.model_copy(update={"kind": self.task.kind})  # marks `kind` as set
        return self.model_copy(update={"task": task}).model_dump_json(exclude_unset=True)


QueuedTask = TrainTask | TrainPanelTask | ScoreTask


def stored_config(task: QueuedTask) -> dict[str, Any]:
    """Return the `config` column of a queued job.

    Its format must not change: queued jobs outlive an upgrade, and idempotency keys are checked
    against a hash of it.
    """
    options = task.options.model_dump(mode="json", exclude_unset=True)
    if not isinstance(task, ScoreTask):
        return options
    config: dict[str, Any] = {"format": task.format, "options": options}
    if task.details:
        config["details"] = True
    return config


def stored_task(kind: Literal["train", "score"], config: Mapping[str, Any]) -> QueuedTask:
    """Return the task of a queued job. This is the inverse of `stored_config`."""
    if kind == "train" and "phenotypes" in config:
        return TrainPanelTask(options=TrainOptions(**config))
    if kind == "train":
        return TrainTask(options=TrainingConfig(**config))
    return ScoreTask(
        options=FileOptions(**config.get("options") or {}),
        format=config["format"],
        details=config.get("details", False),
    )
