"""Train, load and use a model from Python, on paths or DataFrames."""

import os
from pathlib import Path
from typing import Any

import polars as pl

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.library.arguments import as_files, as_options, raise_warnings
from score_ehr.library.dataframes import Data, match_frame_type
from score_ehr.library.model import Model
from score_ehr.options import (
    SERVICE_OPTIONS,
    SamplingConfig,
    TrainingConfig,
)
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.inspect import Inspection, inspect_files
from score_ehr.workflows.sample import DrawnCharts, sample_file
from score_ehr.workflows.train import train_model


def train(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
    **options: Any,
) -> Model:
    """Train a model. `options` are those of `config` and of `score-ehr fit`, such as `anchors`."""
    files = as_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    config = as_options(TrainingConfig, options)
    raise_warnings(_unused_options(config))
    trained = train_model(files, config, threads=threads, dask_scheduler=dask_scheduler)
    raise_warnings(trained.report["warnings"])
    return Model(trained)


def _unused_options(config: TrainingConfig) -> list[Diagnostic]:
    return [
        CohortWarning.unused_option(f"`{name}` is ignored, because only a service uses it.")
        for name in SERVICE_OPTIONS
        if getattr(config, name)
    ]


def inspect(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    **options: Any,
) -> Inspection:
    """How `train` would understand the cohort. If it would refuse, `problem` says why."""
    files = as_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    return inspect_files(files, as_options(TrainingConfig, options))


def sample(cohort: Data, *, model: Model | None = None, **options: Any) -> Any:
    """Draw `count` charts for review, in strata of the `anchors` or of a model's scores.

    Each row holds the id, `sampling_stratum`, `sampling_weight` and a blank label. Fill in the
    labels and pass the table to `train` as `patients`; pass it here to add a round to it. The other
    arguments are those of `train`.
    """
    drawn = _draw(cohort, model, options)
    raise_warnings(drawn.warnings)
    return match_frame_type(cohort, drawn.table)


def sample_precision(cohort: Data, *, model: Model | None = None, **options: Any) -> Any:
    """What `sample` with these arguments will buy, and what twice and four times as many would.

    A row holds the cases to expect and the width of each 95% interval, if the score is right.
    """
    return match_frame_type(cohort, pl.DataFrame(_draw(cohort, model, options).precision))


def _draw(cohort: Data, model: Model | None, options: dict[str, Any]) -> DrawnCharts:
    roles = "patients", "embeddings", "code_map", "charts", "code_names"
    files = as_files(cohort, **{role: options.pop(role, None) for role in roles})
    for name in ("threads", "dask_scheduler"):  # these are `train`'s, and a draw fits no model
        options.pop(name, None)
    trained = model._trained if isinstance(model, Model) else None
    if model is not None and trained is None:
        raise CohortError("model must be a Model, from `train` or `load`.", "model")
    return sample_file(files, as_options(SamplingConfig, options), trained)


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model file of this release or an earlier one. Nothing in it is executed."""
    return Model(PhenotypeModel.from_bytes(Path(path).expanduser().read_bytes()))
