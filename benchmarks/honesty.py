"""Does a model's report foretell its held-out AUC, and warn when the labels mean nothing?"""

from dataclasses import replace

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, fit_score, held_out_gamma, in_parallel, mean_of
from benchmarks.tasks import COHORTS, Split, split
from model_core.records import UNLABELLED


def _draw(cohort: str, seed: int) -> Split:
    task = COHORTS[cohort]()
    return split(task, task.usual_labels, seed)


def with_true_labels(cohort: str, seed: int) -> Figures:
    drawn = _draw(cohort, seed)
    fit = fit_score(drawn.task)
    auc, held_out = (
        fit.report_["performance"]["auc"],
        roc_auc_score(drawn.truth, held_out_gamma(fit, drawn)),
    )
    covered = auc["low"] <= held_out <= auc["high"]
    return {"reported": auc["value"], "held out": held_out, "in the interval": float(covered)}


def with_shuffled_labels(cohort: str, seed: int) -> Figures:
    task = _draw(cohort, seed).task
    labels, known = task.labels.copy(), task.labels != UNLABELLED
    labels[known] = np.random.default_rng(seed).permutation(labels[known])
    report = fit_score(replace(task, labels=labels)).report_
    warned = any(warning["code"] == "no_better_than_chance" for warning in report["warnings"])
    return {"shuffled": report["performance"]["auc"]["value"], "warned": warned}


def main(splits: int = 12, shuffles: int = 4) -> None:
    rows, runs = [], {}
    for cohort in COHORTS:
        runs[cohort] = in_parallel(with_true_labels, [(cohort, seed) for seed in range(splits)])
        shuffled = in_parallel(with_shuffled_labels, [(cohort, seed) for seed in range(shuffles)])
        gaps = [run["reported"] - run["held out"] for run in runs[cohort]]
        gap = {"gap": float(np.mean(gaps)), "its error": float(np.std(gaps, ddof=1) / splits**0.5)}
        rows.append({"cohort": cohort, **mean_of(runs[cohort]), **gap, **mean_of(shuffled)})
    results.show("The report's AUC", rows)
    results.save("honesty", {"cohorts": rows, "splits": runs})


if __name__ == "__main__":
    typer.run(main)
