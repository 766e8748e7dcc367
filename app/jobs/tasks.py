"""The work that a supervised process can do on a cohort. Each task gives its outcome as JSON."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from app.jobs import failures
from app.jobs.workspace import Workspace
from score_ehr import options
from score_ehr.errors import CohortError, LimitError
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.progress import Progress
from score_ehr.review.worksheet import read_worksheet
from score_ehr.scoring.drift import ScoreTotals, training_rates
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.chart_records import chart_records
from score_ehr.workflows.evaluate import evaluate_file
from score_ehr.workflows.inspect import inspect_files
from score_ehr.workflows.predict import flagged_with_reasons, score_file
from score_ehr.workflows.recalibrate import recalibrate_model
from score_ehr.workflows.sample import DrawnCharts, sample_file
from score_ehr.workflows.scoring_input import ScoringInput
from score_ehr.workflows.suggest import suggest_charts
from score_ehr.workflows.train import train_model

Outcome = dict[str, Any]
# Each reason takes another score, so a job explains only its highest-scoring patients.
MOST_LISTED = 1000


@dataclass(frozen=True)
class CohortTask:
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

    @property
    def files_to_score(self) -> CohortFiles:
        """A stored cohort may have files for training, which the model has taken in already."""
        return replace(self.files, embeddings=None, code_map=None, code_names=None)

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


def _train(task: CohortTask) -> Outcome:
    model = train_model(
        task.files,
        options.TrainingConfig(**task.config),
        limits=task.limits,
        progress=task.progress,
        threads=task.request["threads"],
        dask_scheduler=task.request["dask_scheduler"],
    )
    return task.keep(model)


def _score(task: CohortTask) -> Outcome:
    details = task.config.get("details", False)
    outcome: Outcome = {}

    def keep(data: ScoringInput, scored: pl.DataFrame, sums: ScoreTotals) -> None:
        outcome["sums"], outcome["training"] = (
            asdict(sums),
            training_rates(data.model.report),
        )
        outcome["flagged"] = flagged_with_reasons(data, scored, MOST_LISTED * details)

    with task.workspace.patient_ids.open("w") as ids:
        summary = score_file(
            task.model(),
            task.files_to_score,
            task.workspace.scores,
            format=task.config["format"],
            options=options.FileOptions(**task.config.get("options") or {}),
            details=details,
            limits=task.limits,
            progress=task.progress,
            on_done=keep,
            on_ids=lambda scored: ids.writelines(f"{json.dumps(id_)}\n" for id_ in scored),
        )
    return {"summary": summary, **outcome}


def _inspect(task: CohortTask) -> Outcome:
    config = options.TrainingConfig(**task.config)
    return {"answer": inspect_files(task.files, config, limits=task.limits)}


def _evaluate(task: CohortTask) -> Outcome:
    stated = options.EvaluationOptions(**task.config)
    return {
        "answer": evaluate_file(
            task.model(), task.files_to_score, options=stated, limits=task.limits
        )
    }


def _suggest(task: CohortTask) -> Outcome:
    config = task.config
    draw = {name: config.pop(name) for name in ("count", "seed")}
    stated = options.FileOptions(**config)
    return {
        "answer": suggest_charts(
            task.model(), task.files_to_score, **draw, options=stated, limits=task.limits
        )
    }


def _sample(task: CohortTask) -> Outcome:
    drawn = _draw(task)
    return {"answer": {"charts": drawn.table.to_dicts(), **drawn.summary()}}


def _sample_with_records(task: CohortTask) -> Outcome:
    drawn, config = _draw(task), options.SamplingConfig(**task.config)
    *keys, _stratum, _weight, _label = drawn.table.columns
    records = chart_records(task.files, config, drawn.table[keys].head(drawn.new), task.limits)
    return {"id_column": keys[0], "rows": drawn.table.rows(), "records": records, **drawn.summary()}


def _draw(task: CohortTask) -> DrawnCharts:
    model = task.model() if task.workspace.model.exists() else None
    files = task.files if model is None else task.files_to_score
    return sample_file(files, options.SamplingConfig(**task.config), model, limits=task.limits)


def _worksheet(task: CohortTask) -> Outcome:
    context = ReadContext(options.CohortOptions(**task.config), task.limits)
    return {"rows": read_worksheet(task.files.cohort, context)}


def _recalibrate(task: CohortTask) -> Outcome:
    model = recalibrate_model(
        task.model(),
        task.files_to_score if task.request["files"] else None,
        options.RecalibrationOptions(**task.config),
        known_as=tuple(task.request["version"]),
        limits=task.limits,
    )
    return task.keep(model)


_TASKS: dict[str, Callable[[CohortTask], Outcome]] = {
    "train": _train,
    "score": _score,
    "inspect": _inspect,
    "evaluate": _evaluate,
    "suggest": _suggest,
    "sample": _sample,
    "sample_with_records": _sample_with_records,
    "worksheet": _worksheet,
    "recalibrate": _recalibrate,
}
