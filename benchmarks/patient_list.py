"""Compare the default patient list with the code rule, which lists everyone who has an anchor.

Accuracy is measured on the patients whose labels were not used for the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import typer
from sklearn import metrics

from benchmarks import results
from benchmarks.comparison import (
    Figures,
    Fitter,
    has_warning,
    in_parallel,
    mean_figures,
    released_fits,
)
from benchmarks.tasks import CONFIRMATION, DEVELOPMENT, Task
from model_core import Score, anchor_gamma, sample_charts
from model_core.datatypes import UNLABELLED, Array

TASKS = DEVELOPMENT | CONFIRMATION
NO_LABELS, RANDOM, SAMPLE = KINDS = "no labels", "random charts", "sample's charts"
RARE = 0.06
F1_MARGIN = 0.03
WARNINGS = ("low_ppv", "rule_is_better", "no_better_than_baseline", "anchors_disagree")
Runs = dict[str, list[Figures]]


@dataclass(frozen=True)
class ReviewPlan:
    """The labels that a fit sees, and the arguments that say how their charts were drawn."""

    labels: Array
    design: Mapping[str, Array] = field(default_factory=dict)


def random_review(task: Task, seed: int) -> ReviewPlan:
    rows = np.random.default_rng(seed).choice(task.labelled, task.default_n_labels, replace=False)
    return ReviewPlan(task.with_labels_only_for(rows).labels)


def sampled_review(task: Task, gamma: Array, seed: int) -> ReviewPlan:
    """Only patients whose label is known can be drawn, so they also represent the others."""
    known, n_rows = task.labelled, len(task.labels)
    sampled = sample_charts(gamma[known], task.default_n_labels, seed=seed)
    weights, strata = np.full(n_rows, np.nan), np.full(n_rows, "", sampled.sampling_stratum.dtype)
    weights[known] = sampled.sampling_weight * n_rows / len(known)
    strata[known] = sampled.sampling_stratum
    design = {"sampling_weight": weights, "sampling_stratum": strata}
    return ReviewPlan(task.with_labels_only_for(known[sampled.rows]).labels, design)


def accuracy_figures(task: Task, review: ReviewPlan, gamma: Array, threshold: float) -> Figures:
    rows = task.labelled[review.labels[task.labelled] == UNLABELLED]
    truth, gamma, anchored = task.labels[rows], gamma[rows], task.anchored[rows]
    figures = {
        "auc": metrics.roc_auc_score(truth, gamma),
        "brier": metrics.brier_score_loss(truth, gamma),
    }
    for name, flagged in (("", gamma >= threshold), ("rule's ", anchored)):
        rates = metrics.precision_recall_fscore_support(
            truth, flagged, average="binary", zero_division=0
        )
        figures |= {name + k: v for k, v in zip(("ppv", "sensitivity", "f1"), rates, strict=False)}
    if anchored.any():
        figures["anchored miss"] = abs(gamma[anchored].mean() - truth[anchored].mean())
    return figures


def warning_figures(task: Task, fit: Score, gamma: Array) -> Figures:
    """Record which warnings were raised, and whether `low_ppv` was right for the whole cohort."""
    truth, flagged = task.labels[task.labelled], gamma[task.labelled] >= fit.threshold_
    figures = {code: has_warning(fit, code) for code in WARNINGS}
    if flagged.any():
        is_low = truth[flagged].mean() < 0.5
        figures["low_ppv, when true" if is_low else "low_ppv, when false"] = figures["low_ppv"]
    return figures


def run_task(name: str, draws: int, release: bool, cross_validate: bool) -> Runs:
    task = TASKS[name]()
    fitter = Fitter(task, with_baseline=True, cross_validate=cross_validate)
    all_rows = np.arange(len(task.labels))
    anchor_scores = anchor_gamma(fitter.counts, task.covariates, anchors=task.anchors)
    reviews = {
        NO_LABELS: [ReviewPlan(task.with_labels_only_for(all_rows[:0]).labels)],
        RANDOM: [random_review(task, seed) for seed in range(draws)],
        SAMPLE: [sampled_review(task, anchor_scores, seed) for seed in range(draws)],
    }
    runs: Runs = {kind: [] for kind in KINDS}
    for kind in KINDS:
        for review in reviews[kind]:
            fit = fitter.fit(review.labels, review.design)
            gamma = fitter.gamma(fit, all_rows)
            figures = accuracy_figures(task, review, gamma, fit.threshold_)
            figures["auc with no labels"] = accuracy_figures(task, review, anchor_scores, 0.5)[
                "auc"
            ]
            runs[kind].append(figures | warning_figures(task, fit, gamma))
    return runs | (_released_runs(task, reviews) if release else {})


def _released_runs(task: Task, reviews: Mapping[str, list[ReviewPlan]]) -> Runs:
    unweighted, sampled = [*reviews[NO_LABELS], *reviews[RANDOM]], reviews[SAMPLE]
    weights, strata = (
        np.array([review.design[key] for review in sampled]) for key in sampled[0].design
    )
    parts = (
        released_fits(task, [review.labels for review in unweighted]),
        released_fits(task, [review.labels for review in sampled], weights=weights, strata=strata),
    )
    fits = (fit for part in parts for fit in zip(part["gamma"], part["threshold"], strict=True))
    return {
        f"last release, {kind}": [
            accuracy_figures(task, review, *next(fits)) for review in reviews[kind]
        ]
        for kind in KINDS
    }


def summarise(tasks: Sequence[Runs]) -> dict[str, Figures]:
    """For each kind of fit, average over the draws of each task, and then over the tasks."""
    by_kind = {}
    for kind in tasks[0]:
        means = [mean_figures(runs[kind]) for runs in tasks]
        below = sum(mean["f1"] < mean["rule's f1"] - F1_MARGIN for mean in means)
        by_kind[kind] = mean_figures(means) | {"tasks below the rule": int(below)}
    return by_kind


def main(draws: int = 5, release: bool = False, cross_validate: bool = True) -> None:
    """`--release` also fits the last release to the same draws.

    `--no-cross-validate` is about three times as fast, but tries no EM steps and tests no warnings.
    """
    cases = [(name, draws, release, cross_validate) for name in TASKS]
    by_task = dict(zip(TASKS, in_parallel(run_task, cases), strict=True))
    groups = {
        "development": list(DEVELOPMENT),
        "confirmation": list(CONFIRMATION),
        "all": list(TASKS),
        f"under {RARE:.0%} cases": [name for name in TASKS if TASKS[name]().prevalence < RARE],
    }
    means = {group: summarise([by_task[name] for name in names]) for group, names in groups.items()}
    for group, kinds in means.items():
        names = dict.fromkeys(name for figures in kinds.values() for name in figures)
        rows = [{"": name, **{k: mean.get(name) for k, mean in kinds.items()}} for name in names]
        results.show(f"{len(groups[group])} tasks: {group}", rows)
    columns = ("f1", "rule's f1", "ppv", "sensitivity", "anchored miss", "auc", "low_ppv")
    results.show(
        f"Each task, with {SAMPLE}",
        [
            {"task": name, **{key: mean_figures(runs[SAMPLE]).get(key) for key in columns}}
            for name, runs in by_task.items()
        ],
    )
    results.save("patient_list", {"draws": draws, "means": means, "tasks": by_task})


if __name__ == "__main__":
    typer.run(main)
