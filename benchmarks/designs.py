"""Compare the report with the true values in the cohort, for several ways to select 100 charts.

Each cohort consists of a task's labelled rows. It is used once in full, and once with cases removed
until the prevalence is 2%.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import typer
from sklearn import metrics

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, has_warning, in_parallel, mean_figures
from benchmarks.tasks import ANCHORED_TASKS, Task
from model_core import Score, anchor_gamma, sample_charts
from model_core.datatypes import UNLABELLED, Array

CHARTS = 100
TASKS = [name for name in ANCHORED_TASKS if name != "phecap_cad"]  # it has only 181 labels
RATES = ("prevalence", "sensitivity", "specificity", "ppv", "npv")
FIGURES = (
    "auc",
    *RATES,
    "f1",
    "f1 over the rule",
    "pr_auc",
    "brier",
    "rule's ppv",
    "subgroup's sensitivity",
)
MIN_INFORMATIVE_AUC = 0.75  # anchors are informative if their score reaches this AUC
Runs = dict[str, list[Figures]]


def thin_cases(task: Task) -> Array:
    """Return the rows of all controls, and of enough cases for a prevalence of 2%."""
    cases, controls = (np.flatnonzero(task.labels == y) for y in (1, 0))
    kept_cases = np.random.default_rng(0).choice(
        cases, round(len(controls) * 0.02 / 0.98), replace=False
    )
    return np.sort(np.r_[kept_cases, controls])


def declared_designs(name: str, rare: bool, seeds: int) -> Runs:
    """Compare random charts with `sample`. Both AUCs use rows whose labels neither model saw."""
    whole = ANCHORED_TASKS[name]()
    whole = whole.take(whole.labelled)
    rows = thin_cases(whole) if rare else np.arange(len(whole.labels))
    task, whole_fitter, runs = whole.take(rows), Fitter(whole), defaultdict(list)
    fitter = Fitter(task)
    anchor_scores = anchor_gamma(fitter.counts, task.covariates, anchors=task.anchors)
    for seed in range(seeds):
        sample = sample_charts(anchor_scores, CHARTS, seed=seed)
        design = {
            "sampling_weight": sample.sampling_weight,
            "sampling_stratum": sample.sampling_stratum,
        }
        at_random = np.random.default_rng(seed).choice(len(rows), CHARTS, replace=False)
        unseen = np.setdiff1d(np.arange(len(whole.labels)), rows[np.r_[at_random, sample.rows]])
        for kind, charts, fit_arguments in (
            ("random", at_random, {}),
            ("sample", sample.rows, design),
        ):
            fit = fitter.fit(
                task.with_labels_only_for(charts).labels,
                fit_arguments | {"subgroups": {"half": _median_split(task)}},
            )
            gamma = whole_fitter.gamma(fit, np.arange(len(whole.labels)))
            figures = compare_with_truth(fit, task, gamma[rows])
            figures["model's auc"] = metrics.roc_auc_score(whole.labels[unseen], gamma[unseen])
            if fit_arguments:
                expected: dict[str, Any] = dict(sample.precision[0])
                figures |= {f"{k} expected": expected[k] for k in ("cases", *RATES)}
            runs[f"{kind}, {'2%' if rare else 'full cohort'}"].append(figures)
    return runs


def undeclared_designs(name: str, seeds: int) -> Runs:
    """Fit to charts that were not selected at random, without telling the model how."""
    task = ANCHORED_TASKS[name]()
    task = task.take(task.labelled)
    fitter, all_rows, runs = Fitter(task), np.arange(len(task.labels)), defaultdict(list)
    anchor_scores = anchor_gamma(fitter.counts, task.covariates, anchors=task.anchors)
    informative = metrics.roc_auc_score(task.labels, anchor_scores) >= MIN_INFORMATIVE_AUC
    anchored = task.anchored
    for seed in range(seeds):
        rng = np.random.default_rng(seed)

        def pick(*parts: Array, rng: np.random.Generator = rng) -> Array:
            chosen = [rng.permutation(all_rows[part])[: CHARTS // len(parts)] for part in parts]
            return task.with_labels_only_for(np.concatenate(chosen)).labels

        by_outcome = pick(task.labels == 1, task.labels == 0)
        fits = {
            "only with an anchor": fitter.fit(pick(anchored)),
            "half with an anchor": fitter.fit(pick(anchored, ~anchored)),
            "half cases": fitter.fit(by_outcome),
            "half cases, prevalence given": fitter.fit(by_outcome, prevalence=task.prevalence),
        }
        for kind, fit in fits.items():
            figures = compare_with_truth(fit, task, *_gamma_and_coverage(fitter, fit))
            if informative:
                figures["warned, informative anchors"] = figures["warned"]
            runs[kind].append(figures)
    shuffled = pick(all_rows >= 0)
    is_labelled = shuffled != UNLABELLED
    shuffled[is_labelled] = rng.permutation(shuffled[is_labelled])
    fit = fitter.fit(shuffled)
    is_warned = has_warning(fit, "no_better_than_chance")
    performance = fit.report_["performance"]
    assert performance is not None
    return runs | {"shuffled": [{"warned": is_warned, "auc": performance["auc"]["value"]}]}


def _gamma_and_coverage(fitter: Fitter, fit: Score) -> tuple[Array, Array]:
    phenotypes = fit.phenotype(fitter.counts, fitter.task.covariates)
    return phenotypes.gamma, ~phenotypes.unreviewed


def _median_split(task: Task) -> Array:
    return np.where(task.covariates[:, 0] > np.median(task.covariates[:, 0]), "high", "low")


def compare_with_truth(
    fit: Score, task: Task, gamma: Array, covered: Array | None = None
) -> Figures:
    """Compare each reported figure with its true value in the rows that the report covers."""
    report = fit.report_
    figures = {
        "cases": report["cohort"]["positives"],
        "warned": has_warning(fit, "labels_not_random", "label_leak"),
        "error of mean γ": abs(gamma.mean() - task.prevalence),
    }
    if report["estimates"] is None:  # every chart was a case, so they were used as known cases
        return figures
    rows = np.ones(len(gamma), dtype=bool) if covered is None else covered
    task, gamma = task.take(np.flatnonzero(rows)), gamma[rows]
    labels, flagged = task.labels, gamma >= fit.threshold_
    estimates: dict[str, Any] = {**(report["performance"] or {}), **report["estimates"]}
    truth = _rates(labels, flagged)
    if report["performance"]:
        truth["auc"] = metrics.roc_auc_score(labels, gamma)
    if report["performance"] and report["estimates"]["prevalence"]["value"] is not None:
        truth["pr_auc"] = metrics.average_precision_score(labels, gamma)
        truth["brier"] = metrics.brier_score_loss(labels, gamma)
    if report["f1_gain"]:
        estimates["f1 over the rule"] = report["f1_gain"]
        truth["f1"] = metrics.f1_score(labels, flagged)
        truth["f1 over the rule"] = truth["f1"] - metrics.f1_score(labels, task.anchored)
    estimates["rule's ppv"] = report["rules"]["one_or_more"]["ppv"]
    truth["rule's ppv"] = labels[task.anchored].mean()
    for group in report["subgroups"].get("half", [])[:1]:
        members = _median_split(task) == group["level"]
        if not group["withheld"] and group["estimates"]:
            estimates["subgroup's sensitivity"] = group["estimates"]["sensitivity"]
            group_rates = _rates(labels[members], flagged[members])
            truth["subgroup's sensitivity"] = group_rates.get("sensitivity")
    for name, value in truth.items():
        estimate = estimates[name]
        if value is not None and estimate["value"] is not None:
            figures[f"{name} coverage"] = float(
                estimate["low"] - 1e-9 <= value <= estimate["high"] + 1e-9
            )
            figures[f"{name} width"] = estimate["high"] - estimate["low"]
            figures[f"{name} bias"] = estimate["value"] - value
            figures[f"{name} squared"] = (estimate["value"] - value) ** 2
    return figures


def _rates(labels: Array, flagged: Array) -> dict[str, Any]:
    case = labels == 1
    hits = case, flagged[case], ~flagged[~case], case[flagged], ~case[~flagged]
    return {name: part.mean() for name, part in zip(RATES, hits, strict=True) if len(part)}


def run_task(name: str, seeds: int, undeclared_seeds: int) -> Runs:
    runs = {**declared_designs(name, False, seeds), **declared_designs(name, True, seeds)}
    return runs | undeclared_designs(name, undeclared_seeds)


def main(seeds: int = 7, undeclared_seeds: int = 12) -> None:
    by_task = in_parallel(run_task, [(name, seeds, undeclared_seeds) for name in TASKS])
    pooled = {kind: [run for task in by_task for run in task[kind]] for kind in by_task[0]}
    means = {kind: mean_figures(runs) | {"fits": len(runs)} for kind, runs in pooled.items()}
    for mean in means.values():
        mean |= {
            f"{k} error": mean[f"{k} squared"] ** 0.5 for k in FIGURES if f"{k} squared" in mean
        }
    summary_columns = (
        "fits",
        "cases",
        "cases expected",
        "model's auc",
        "auc",
        "error of mean γ",
        "warned",
        "warned, informative anchors",
    )
    results.show(
        "Designs",
        [
            {"charts": kind, **{k: mean.get(k) for k in summary_columns}}
            for kind, mean in means.items()
        ],
    )
    for aspect in ("coverage", "width", "expected", "bias", "error"):
        rows = [
            {"charts": kind, **{k: mean.get(f"{k} {aspect}") for k in FIGURES}}
            for kind, mean in means.items()
        ]
        results.show(aspect, rows[:-1])
    results.save("designs", {"means": means, "tasks": dict(zip(TASKS, by_task, strict=True))})


if __name__ == "__main__":
    typer.run(main)
