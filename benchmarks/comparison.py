"""Run SCORE and the baselines over the same splits of a task."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from joblib import Memory, Parallel, delayed
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks import baselines
from benchmarks.results import CACHE
from benchmarks.tasks import Split, Task, split
from model_core import Score
from model_core.records import Array

Figures = dict[str, float]

# Baselines do not change with the product, so their predictions are kept between runs.
_predict_baseline = Memory(CACHE, verbose=0).cache(baselines.predict)


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(Parallel(n_jobs=-1)(delayed(function)(*case) for case in cases))


def fit_score(task: Task, **options: Any) -> Score:
    estimator = Score(anchors=task.anchors, embeddings=task.embeddings, threads=1, **options)
    return estimator.fit(task.counts, task.labels, task.covariates)


def held_out_gamma(fit: Score, drawn: Split) -> Array:
    task, rows = drawn.task, drawn.held_out
    return fit.predict_proba(task.counts[rows], task.covariates[rows])[:, 1]


def compare(load: Callable[[], Task], n_labels: int, seed: int) -> Figures:
    """Held-out `METHOD auc` and `METHOD brier` on one split, and the EM steps kept."""
    drawn = split(load(), n_labels, seed)
    fit = fit_score(drawn.task)
    steps = fit.report_["em"]["steps"]
    start = fit_score(drawn.task, cross_validate=False) if steps else None
    gammas = {"default": held_out_gamma(fit, drawn)}
    gammas["start"] = gammas["default"] if start is None else held_out_gamma(start, drawn)
    for name in baselines.BASELINES:
        gammas[name] = _predict_baseline(name, drawn.task, drawn.held_out)
    figures = {"steps": steps}
    for name, gamma in gammas.items():
        figures[f"{name} auc"] = roc_auc_score(drawn.truth, gamma)
        figures[f"{name} brier"] = brier_score_loss(drawn.truth, gamma)
    return figures


def mean_of(runs: list[Figures]) -> Figures:
    return {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}


def columns(figures: Figures, metric: str) -> Figures:
    """One metric for each method, as a table's row."""
    return {
        name: figures[f"{name} {metric}"] for name in ("default", "start", *baselines.BASELINES)
    }
