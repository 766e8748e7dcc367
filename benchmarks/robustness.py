"""Measure AUC with poor inputs: unrelated anchors, wrong labels, or cases without controls."""

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, has_warning, in_parallel, mean_figures
from benchmarks.tasks import ANCHORED_TASKS, Task, limit_rows, split
from model_core import Score
from model_core.datatypes import UNLABELLED, Array

KNOWN_CASES = 50


def unrelated_codes(task: Task, rng: np.random.Generator) -> tuple[int, ...]:
    """Pick two codes from the half that is least correlated with the label.

    Only codes that 2% to 98% of the patients have are considered.
    """
    present, labels = task.counts[task.labelled] > 0, task.labels[task.labelled]
    shares = present.mean(axis=0)
    codes = np.flatnonzero((shares > 0.02) & (shares < 0.98))
    correlations = np.abs((labels - labels.mean()) @ present[:, codes]) / present[:, codes].std(
        axis=0
    )
    return tuple(
        rng.choice(codes[correlations < np.median(correlations)], 2, replace=False).tolist()
    )


def with_wrong_labels(labels: Array, rng: np.random.Generator) -> Array:
    labelled, wrong = np.flatnonzero(labels != UNLABELLED), labels.copy()
    flipped = rng.choice(labelled, len(labelled) // 10, replace=False)
    wrong[flipped] = 1 - labels[flipped]
    return wrong


def run_task(name: str, splits: int, paper_splits: int) -> Figures:
    fitter = Fitter(ANCHORED_TASKS[name](), cross_validate=False)
    # `paper` makes twenty passes over every row, so it gets a smaller cohort.
    small_fitter = Fitter(limit_rows(fitter.task), cross_validate=False)
    runs = [_unrelated_anchors(fitter, seed) for seed in range(splits)]
    runs += [_wrong_labels(small_fitter, seed) for seed in range(paper_splits)]
    return mean_figures(runs) | _known_cases(fitter)


def _unrelated_anchors(fitter: Fitter, seed: int) -> Figures:
    task_split = split(fitter.task, fitter.task.default_n_labels, seed)
    unrelated = unrelated_codes(fitter.task, np.random.default_rng(seed % 3))
    with_unrelated, without_anchors = (
        fitter.fit(task_split.task.labels, anchors=anchors) for anchors in (unrelated, ())
    )
    return {
        "unrelated anchors": _auc(fitter, with_unrelated, task_split.held_out),
        "no anchors": _auc(fitter, without_anchors, task_split.held_out),
        "anchors_disagree": has_warning(with_unrelated, "anchors_disagree"),
    }


def _wrong_labels(fitter: Fitter, seed: int) -> Figures:
    task_split = split(fitter.task, fitter.task.default_n_labels, seed)
    right = task_split.task.labels
    figures: Figures = {}
    for kind, labels in {
        "right": right,
        "wrong": with_wrong_labels(right, np.random.default_rng(seed)),
    }.items():
        fits = {
            "default": fitter.fit(labels),
            "paper": fitter.fit(labels, method="paper"),
            "paper before EM": fitter.fit(labels, method="paper", max_em_steps=0),
        }
        figures |= {
            f"{name}, {kind} labels": _auc(fitter, fit, task_split.held_out)
            for name, fit in fits.items()
        }
    return figures


def _known_cases(fitter: Fitter) -> Figures:
    task = fitter.task
    cases = np.random.default_rng(0).permutation(np.flatnonzero(task.labels == 1))
    listed = cases[: min(KNOWN_CASES, len(cases) // 2)]
    labels, rest = task.with_labels_only_for(listed).labels, np.setdiff1d(task.labelled, listed)
    return {
        "anchors alone": _auc(fitter, fitter.fit(None), rest),
        "anchors and known cases": _auc(fitter, fitter.fit(labels), rest),
        "known cases alone": _auc(fitter, fitter.fit(labels, anchors=()), rest),
    }


def _auc(fitter: Fitter, fit: Score, rows: Array) -> float:
    return float(roc_auc_score(fitter.task.labels[rows], fitter.gamma(fit, rows)))


def main(splits: int = 10, paper_splits: int = 1) -> None:
    by_task = in_parallel(run_task, [(name, splits, paper_splits) for name in ANCHORED_TASKS])
    means = mean_figures(by_task)
    results.show("Mean held-out AUC", [{"fit": name, "": value} for name, value in means.items()])
    results.save(
        "robustness", {"means": means, "tasks": dict(zip(ANCHORED_TASKS, by_task, strict=True))}
    )


if __name__ == "__main__":
    typer.run(main)
