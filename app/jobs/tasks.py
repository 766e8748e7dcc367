"""The work that a supervised process can do on a cohort. Each task gives its outcome as JSON."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app.jobs import failures
from app.jobs.workspace import Workspace
from score_ehr import model as engine
from score_ehr import options
from score_ehr.cohort import CohortError, CohortFiles, LimitError, ReadLimits
from score_ehr.model import PhenotypeModel, Progress

Outcome = dict[str, Any]


@dataclass(frozen=True)
class Task:
    workspace: Workspace
    request: dict[str, Any]
    progress: Progress

    @property
    def config(self) -> dict[str, Any]:
        return dict(self.request["config"])

    @property
    def limits(self) -> ReadLimits:
        return ReadLimits(**self.request["limits"])

    @property
    def files(self) -> CohortFiles:
        return CohortFiles(**{part: Path(path) for part, path in self.request["files"].items()})

    def model(self) -> PhenotypeModel:
        return PhenotypeModel.from_bytes(self.workspace.model.read_bytes(), self.limits)

    def keep(self, model: PhenotypeModel) -> Outcome:
        self.workspace.model.write_bytes(model.to_bytes())
        return {"description": model.describe()}

    def run(self) -> Outcome:
        try:
            return _TASKS[self.request["kind"]](self)
        except CohortError as error:
            code = "limit_exceeded" if isinstance(error, LimitError) else "invalid_input"
            place = {"field": error.field, "row": error.row, "column": error.column}
            return {"error": failures.failure(code, error.message) | place}


def _train(task: Task) -> Outcome:
    model = engine.train(
        task.files,
        options.TrainingConfig(**task.config),
        limits=task.limits,
        progress=task.progress,
        threads=task.request["threads"],
        dask_scheduler=task.request["dask_scheduler"],
    )
    return task.keep(model)


def _score(task: Task) -> Outcome:
    with task.workspace.patient_ids.open("w") as ids:
        summary = engine.score_file(
            task.model(),
            task.files,
            task.workspace.scores,
            format=task.config["format"],
            options=options.FileOptions(**task.config.get("options") or {}),
            limits=task.limits,
            progress=task.progress,
            on_ids=lambda scored: ids.writelines(f"{json.dumps(id_)}\n" for id_ in scored),
        )
    return {"summary": summary}


def _inspect(task: Task) -> Outcome:
    config = options.TrainingConfig(**task.config)
    return {"answer": engine.inspect_files(task.files, config, limits=task.limits)}


def _evaluate(task: Task) -> Outcome:
    stated = options.EvaluationOptions(**task.config)
    return {
        "answer": engine.evaluate_file(task.model(), task.files, options=stated, limits=task.limits)
    }


def _suggest(task: Task) -> Outcome:
    config = task.config
    draw = {name: config.pop(name) for name in ("count", "seed")}
    stated = options.FileOptions(**config)
    return {
        "answer": engine.suggest_charts(
            task.model(), task.files, **draw, options=stated, limits=task.limits
        )
    }


def _sample(task: Task) -> Outcome:
    model = task.model() if task.workspace.model.exists() else None
    config = options.SamplingConfig(**task.config)
    drawn = engine.sample_file(task.files, config, model, limits=task.limits)
    return {"answer": {"charts": drawn.table.to_dicts(), **drawn.summary()}}


def _recalibrate(task: Task) -> Outcome:
    model = engine.recalibrate(
        task.model(),
        task.files if task.request["files"] else None,
        options.RecalibrationOptions(**task.config),
        known_as=tuple(task.request["version"]),
        limits=task.limits,
    )
    return task.keep(model)


_TASKS: dict[str, Callable[[Task], Outcome]] = {
    "train": _train,
    "score": _score,
    "inspect": _inspect,
    "evaluate": _evaluate,
    "suggest": _suggest,
    "sample": _sample,
    "recalibrate": _recalibrate,
}
