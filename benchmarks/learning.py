"""The learning curve on the 16 anchored tasks, beside other classifiers."""

import numpy as np
import typer
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks import baselines, results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_of, released_gammas, warned
from benchmarks.tasks import ANCHORED, Split, split
from model_core.datatypes import Array

SIZES = (25, 50, 100, 200, 1000)
WITHOUT_LABELS = ("no labels", "anchors' count", "two or more codes")
Curve = dict[int, list[Figures]]


def curve(name: str, splits: int, curve_splits: int, release: bool, others: bool) -> Curve:
    """`METHOD auc`, `METHOD brier` and more, for each number of labels and each split."""
    task = ANCHORED[name]()
    fitter, total = Fitter(task), task.counts[:, list(task.anchors)].sum(axis=1)
    unlabelled = fitter.gamma(fitter.fit(None), np.arange(len(total)))
    found = {}
    for size in (size for size in SIZES if size + 50 <= len(task.labelled)):
        is_headline = size == task.usual_labels
        drawn = [split(task, size, seed) for seed in range(splits if is_headline else curve_splits)]
        released = released_gammas(drawn) if release and is_headline else None
        runs = []
        for seed, one in enumerate(drawn):
            fit, rows = fitter.fit(one.task.labels), one.held_out
            gammas = {"default": fitter.gamma(fit, rows), "no labels": unlabelled[rows]}
            if others and (is_headline or seed < curve_splits):
                gammas |= {method: baselines.predict(method, one) for method in baselines.BASELINES}
            if released is not None:
                gammas["last release"] = released[seed]
            figures = _quality(one, gammas, task.prevalence)
            figures["anchors' count auc"] = roc_auc_score(one.truth, total[rows])
            figures["two or more codes auc"] = roc_auc_score(one.truth, total[rows] >= 2)
            figures["anchors_disagree"] = warned(fit, "anchors_disagree")
            runs.append(figures | {"EM steps": fit.report_["em"]["steps"]})
        found[size] = runs
    return found


def _quality(drawn: Split, gammas: dict[str, Array], prevalence: float) -> Figures:
    figures = {}
    for name, gamma in gammas.items():
        figures[f"{name} auc"] = roc_auc_score(drawn.truth, gamma)
        figures[f"{name} brier"] = brier_score_loss(drawn.truth, gamma)
        figures[f"{name} level"] = gamma.mean() / prevalence
        figures[f"{name} miss"] = abs(gamma.mean() - prevalence)
    return figures


def main(
    splits: int = 10, curve_splits: int = 3, release: bool = False, others: bool = True
) -> None:
    """`--release` also fits the last release to the same splits.

    `--no-others` leaves out the other classifiers, which take most of the time on a first run.
    """
    cases = [(name, splits, curve_splits, release, others) for name in ANCHORED]
    curves = dict(zip(ANCHORED, in_parallel(curve, cases), strict=True))
    usual = {name: mean_of(curves[name][load().usual_labels]) for name, load in ANCHORED.items()}
    groups = {
        "100 labels (phecap: 50)": list(usual.values()),
        "the same, under 10% cases": [
            usual[n] for n, load in ANCHORED.items() if load().prevalence < 0.1
        ],
        "1,000 labels": [mean_of(each[1000]) for each in curves.values() if 1000 in each],
    }
    means = {f"{title}, {len(tasks)} tasks": mean_of(tasks) for title, tasks in groups.items()}
    methods = ("default", "last release", *WITHOUT_LABELS, *baselines.BASELINES)
    for metric in ("auc", "brier", "level", "miss"):
        rows = [
            {"": title, **{m: mean.get(f"{m} {metric}") for m in methods}}
            for title, mean in means.items()
        ]
        results.show(f"Held-out {metric}", rows)
    shown = [f"{method} auc" for method in methods] + ["anchors_disagree", "EM steps"]
    results.show("By task", [{"task": n, **{k: f.get(k) for k in shown}} for n, f in usual.items()])
    results.save("learning", {"splits": splits, "means": means, "curves": curves})
    _show_curve(list(curves.values()), curve_splits)


def _show_curve(curves: list[Curve], splits: int) -> None:
    """On the tasks that have enough labels for every size."""
    tasks, rows = [each for each in curves if max(SIZES) in each], []
    for size in SIZES:
        mean = mean_of([run for each in tasks for run in each[size][:splits]])
        methods = ("default", "no labels", *baselines.BASELINES)
        rows.append({"labels": size, **{method: mean.get(f"{method} auc") for method in methods}})
    results.show(f"Held-out AUC on {len(tasks)} tasks", rows)


if __name__ == "__main__":
    typer.run(main)
