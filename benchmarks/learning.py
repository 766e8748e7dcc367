"""Measure the learning curve of SCORE and other classifiers on the 16 anchored tasks."""

import numpy as np
import typer
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks import baselines, results
from benchmarks.comparison import (
    Figures,
    Fitter,
    has_warning,
    in_parallel,
    mean_figures,
    released_gammas,
)
from benchmarks.tasks import ANCHORED_TASKS, Split, split
from model_core.datatypes import Array

SIZES = (25, 50, 100, 200, 1000)
WITHOUT_LABELS = ("no labels", "anchors' count", "two or more codes")
Curve = dict[int, list[Figures]]


def learning_curve(name: str, splits: int, curve_splits: int, release: bool, others: bool) -> Curve:
    """Return `METHOD auc`, `METHOD brier` and more, for each number of labels and each split."""
    task = ANCHORED_TASKS[name]()
    fitter, anchor_counts = Fitter(task), task.counts[:, list(task.anchors)].sum(axis=1)
    gamma_without_labels = fitter.gamma(fitter.fit(None), np.arange(len(anchor_counts)))
    runs_by_size = {}
    for size in (size for size in SIZES if size + 50 <= len(task.labelled)):
        is_headline = size == task.default_n_labels
        task_splits = [
            split(task, size, seed) for seed in range(splits if is_headline else curve_splits)
        ]
        released = released_gammas(task_splits) if release and is_headline else None
        runs = []
        for seed, task_split in enumerate(task_splits):
            fit, rows = fitter.fit(task_split.task.labels), task_split.held_out
            gammas = {"default": fitter.gamma(fit, rows), "no labels": gamma_without_labels[rows]}
            if others and (is_headline or seed < curve_splits):
                gammas |= {
                    method: baselines.predict(method, task_split) for method in baselines.BASELINES
                }
            if released is not None:
                gammas["last release"] = released[seed]
            figures = _accuracy_figures(task_split, gammas, task.prevalence)
            figures["anchors' count auc"] = roc_auc_score(task_split.truth, anchor_counts[rows])
            figures["two or more codes auc"] = roc_auc_score(
                task_split.truth, anchor_counts[rows] >= 2
            )
            figures["anchors_disagree"] = has_warning(fit, "anchors_disagree")
            runs.append(figures | {"EM steps": fit.report_["em"]["steps"]})
        runs_by_size[size] = runs
    return runs_by_size


def _accuracy_figures(task_split: Split, gammas: dict[str, Array], prevalence: float) -> Figures:
    figures = {}
    for name, gamma in gammas.items():
        figures[f"{name} auc"] = roc_auc_score(task_split.truth, gamma)
        figures[f"{name} brier"] = brier_score_loss(task_split.truth, gamma)
        figures[f"{name} mean γ / prevalence"] = gamma.mean() / prevalence
        figures[f"{name} error of mean γ"] = abs(gamma.mean() - prevalence)
    return figures


def main(
    splits: int = 10, curve_splits: int = 3, release: bool = False, others: bool = True
) -> None:
    """`--release` also fits the last release to the same splits.

    `--no-others` leaves out the other classifiers, which take most of the time on a first run.
    """
    cases = [(name, splits, curve_splits, release, others) for name in ANCHORED_TASKS]
    curves = dict(zip(ANCHORED_TASKS, in_parallel(learning_curve, cases), strict=True))
    headline = {
        name: mean_figures(curves[name][load().default_n_labels])
        for name, load in ANCHORED_TASKS.items()
    }
    groups = {
        "100 labels (phecap: 50)": list(headline.values()),
        "100 labels, under 10% cases": [
            headline[n] for n, load in ANCHORED_TASKS.items() if load().prevalence < 0.1
        ],
        "1,000 labels": [mean_figures(curve[1000]) for curve in curves.values() if 1000 in curve],
    }
    means = {f"{title}, {len(tasks)} tasks": mean_figures(tasks) for title, tasks in groups.items()}
    methods = ("default", "last release", *WITHOUT_LABELS, *baselines.BASELINES)
    for metric in ("auc", "brier", "mean γ / prevalence", "error of mean γ"):
        rows = [
            {"": title, **{m: mean.get(f"{m} {metric}") for m in methods}}
            for title, mean in means.items()
        ]
        results.show(f"Held-out {metric}", rows)
    columns = [f"{method} auc" for method in methods] + ["anchors_disagree", "EM steps"]
    results.show(
        "By task", [{"task": n, **{k: f.get(k) for k in columns}} for n, f in headline.items()]
    )
    results.save("learning", {"splits": splits, "means": means, "curves": curves})
    _show_curve(list(curves.values()), curve_splits)


def _show_curve(curves: list[Curve], splits: int) -> None:
    """Print the mean curve of the tasks that have enough labels for every size."""
    tasks, rows = [curve for curve in curves if max(SIZES) in curve], []
    for size in SIZES:
        mean = mean_figures([run for curve in tasks for run in curve[size][:splits]])
        methods = ("default", "no labels", *baselines.BASELINES)
        rows.append({"labels": size, **{method: mean.get(f"{method} auc") for method in methods}})
    results.show(f"Held-out AUC on {len(tasks)} tasks", rows)


if __name__ == "__main__":
    typer.run(main)
