"""Fit SCORE, and its last release, to the splits of a task."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from unittest.mock import patch

import joblib
import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

from benchmarks.peers import ask_peer
from benchmarks.tasks import Split, Task
from model_core import Score
from model_core.classifier import guarded_method as guarded
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.latent.backends import FitRunner
from model_core.latent.latent_model import LatentModel, fit_latent_model
from model_core.latent.transforms import TransformedData
from model_core.report import training_report

Figures = dict[str, float]
_REMEMBERED_FITS = 4
_NOT_SHARED = ("anchors", "anchor_columns", "anchor_codes", "prevalence", "target")


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(Parallel(n_jobs=-1, batch_size=1)(delayed(function)(*case) for case in cases))


class Fitter:
    """Fits to one cohort. All tasks on the same patients share one label-free fit."""

    def __init__(self, task: Task, with_baseline: bool = False, **options: Any) -> None:
        """The report's ridge baseline is slow, and matters only for its own warning."""
        self._with_baseline = with_baseline
        self.task, self.counts = task, sparse.csr_array(task.counts, dtype=float)
        self._options = {"anchors": task.anchors, "embeddings": task.embeddings, **options}

    def fit(
        self, labels: Array | None, design: Mapping[str, Any] | None = None, **options: Any
    ) -> Score:
        estimator = Score(threads=1, **self._options | options)
        baseline = training_report.ridge_baseline if self._with_baseline else lambda *_: None
        with (
            patch.object(guarded, "fit_latent_model", _shared_background),
            patch.object(training_report, "ridge_baseline", baseline),
        ):
            return estimator.fit(self.counts, labels, self.task.covariates, **design or {})

    def gamma(self, fit: Score, rows: Array) -> Array:
        return fit.phenotype(self.counts[rows], self.task.covariates[rows]).gamma


_backgrounds: dict[str, LatentModel] = {}


def _shared_background(tamed: TransformedData, options: FitOptions, run: FitRunner) -> LatentModel:
    """Remembers the last few fits by all that they depend on."""
    settings = {name: value for name, value in vars(options).items() if name not in _NOT_SHARED}
    key = joblib.hash((tamed.values.data, tamed.values.indices, tamed.design, settings))
    if key not in _backgrounds:
        if len(_backgrounds) == _REMEMBERED_FITS:
            del _backgrounds[next(iter(_backgrounds))]
        _backgrounds[key] = fit_latent_model(tamed, options, run)
    return _backgrounds[key]


def warned(fit: Score, *codes: str) -> float:
    return float(any(warning["code"] in codes for warning in fit.report_["warnings"]))


def mean_of(runs: Sequence[Figures]) -> Figures:
    """Each figure's mean over the runs that have it."""
    names = dict.fromkeys(name for run in runs for name in run)
    return {name: float(np.mean([run[name] for run in runs if name in run])) for name in names}


def released_fits(
    task: Task, labels: Sequence[Array], basis: Array | None = None, **design: Array
) -> dict[str, Array]:
    """The last release's `gamma` for every row and its `threshold`, for each set of labels."""
    return ask_peer(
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
    """Held-out γ from the last release, for splits of one task."""
    found = released_fits(splits[0].task, [drawn.task.labels for drawn in splits])["gamma"]
    return [gamma[drawn.held_out] for gamma, drawn in zip(found, splits, strict=True)]
