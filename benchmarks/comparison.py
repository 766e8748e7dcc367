"""Fit the current code and the last release to the splits of a task."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from unittest.mock import patch

import joblib
import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

from benchmarks.peers import run_peer_cached
from benchmarks.tasks import Split, Task
from model_core import Score
from model_core.classifier import guarded_method as guarded
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.latent.backends import FitRunner
from model_core.latent.input_transforms import TransformedData
from model_core.latent.latent_model import LatentModel, fit_latent_model
from model_core.report import training_report

Figures = dict[str, float]
_MAX_CACHED_FITS = 4
_PHENOTYPE_OPTIONS = (
    "anchors",
    "anchor_columns",
    "anchor_codes",
    "graded_anchors",
    "levels",
    "max_em_steps",
    "cross_validate",
    "prevalence",
    "target",
)


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(Parallel(n_jobs=-1, batch_size=1)(delayed(function)(*case) for case in cases))


class Fitter:
    """Fits models to one cohort. All tasks on the same patients share one latent model."""

    def __init__(self, task: Task, with_baseline: bool = False, **options: Any) -> None:
        # The report's ridge baseline is slow, and only `no_better_than_baseline` depends on it.
        self._with_baseline = with_baseline
        self.task, self.counts = task, sparse.csr_array(task.counts, dtype=float)
        self._options = {"anchors": task.anchors, "embeddings": task.embeddings, **options}

    def fit(
        self, labels: Array | None, design: Mapping[str, Any] | None = None, **options: Any
    ) -> Score:
        estimator = Score(threads=1, **self._options | options)
        baseline = training_report.ridge_baseline if self._with_baseline else lambda *_: None
        with (
            patch.object(guarded, "fit_latent_model", _fit_latent_model_cached),
            patch.object(training_report, "ridge_baseline", baseline),
        ):
            return estimator.fit(self.counts, labels, self.task.covariates, **design or {})

    def gamma(self, fit: Score, rows: Array) -> Array:
        return fit.phenotype(self.counts[rows], self.task.covariates[rows]).gamma


_latent_models: dict[str, LatentModel] = {}


def _fit_latent_model_cached(
    data: TransformedData, options: FitOptions, run: FitRunner
) -> LatentModel:
    """Fit the latent model, or reuse a recent fit with the same data and options."""
    settings = {
        name: value for name, value in vars(options).items() if name not in _PHENOTYPE_OPTIONS
    }
    key = joblib.hash((data.values.data, data.values.indices, data.design, settings))
    if key not in _latent_models:
        if len(_latent_models) == _MAX_CACHED_FITS:
            del _latent_models[next(iter(_latent_models))]
        _latent_models[key] = fit_latent_model(data, options, run)
    return _latent_models[key]


def has_warning(fit: Score, *codes: str) -> float:
    return float(any(warning["code"] in codes for warning in fit.report_["warnings"]))


def mean_figures(runs: Sequence[Figures]) -> Figures:
    """Return the mean of each figure, over the runs that have that figure."""
    names = dict.fromkeys(name for run in runs for name in run)
    return {name: float(np.mean([run[name] for run in runs if name in run])) for name in names}


def released_fits(
    task: Task, labels: Sequence[Array], basis: Array | None = None, **design: Array
) -> dict[str, Array]:
    """Return the last release's `gamma` for all rows and its `threshold`, per set of labels."""
    return run_peer_cached(
        "release",
        counts=task.counts,
        covariates=task.covariates,
        anchors=np.array(task.anchors, dtype=int),
        embeddings=task.embeddings,
        basis=basis,
        labels=np.array(labels),
        **design,
    )


def released_gammas(splits: list[Split]) -> list[Array]:
    """Return the last release's held-out γ for each split of one task."""
    gammas = released_fits(splits[0].task, [split.task.labels for split in splits])["gamma"]
    return [gamma[split.held_out] for gamma, split in zip(gammas, splits, strict=True)]
