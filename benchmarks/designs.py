"""Is the report true of the cohort, however its 100 charts were picked?

Each cohort is the rows of a task whose label is known, as they are and thinned to 2% cases.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import typer
from sklearn import metrics

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_of, warned
from benchmarks.tasks import ANCHORED, Task
from model_core import Score, anchor_gamma, sample_charts
from model_core.datatypes import UNLABELLED, Array

CHARTS = 100
TASKS = [name for name in ANCHORED if name != "phecap_cad"]  # which has 181 labels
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
INFORMATIVE_ANCHORS = 0.75  # the AUC of the score from the anchors alone
Runs = dict[str, list[Figures]]


def thinned(task: Task) -> Array:
    cases, controls = (np.flatnonzero(task.labels == y) for y in (1, 0))
    kept = np.random.default_rng(0).choice(cases, round(len(controls) * 0.02 / 0.98), replace=False)
    return np.sort(np.r_[kept, controls])


def declared_designs(name: str, rare: bool, seeds: int) -> Runs:
    """Random charts and `sample`'s. Both models are judged on the rows that neither saw."""
    whole = ANCHORED[name]()
    whole = whole.take(whole.labelled)
    rows = thinned(whole) if rare else np.arange(len(whole.labels))
    task, everyone, runs = whole.take(rows), Fitter(whole), defaultdict(list)
    fitter = Fitter(task)
    prior = anchor_gamma(fitter.counts, task.covariates, anchors=task.anchors)
    for seed in range(seeds):
        drawn = sample_charts(prior, CHARTS, seed=seed)
        design = {
            "sampling_weight": drawn.sampling_weight,
            "sampling_stratum": drawn.sampling_stratum,
        }
        at_random = np.random.default_rng(seed).choice(len(rows), CHARTS, replace=False)
        unseen = np.setdiff1d(np.arange(len(whole.labels)), rows[np.r_[at_random, drawn.rows]])
        for kind, charts, given in (("random", at_random, {}), ("sample", drawn.rows, design)):
            fit = fitter.fit(
                task.showing(charts).labels, given | {"subgroups": {"half": _halves(task)}}
            )
            gamma = everyone.gamma(fit, np.arange(len(whole.labels)))
            figures = judge(fit, task, gamma[rows])
            figures["model's auc"] = metrics.roc_auc_score(whole.labels[unseen], gamma[unseen])
            if given:
                foretold = drawn.precision[0]
                figures |= {f"{k} foretold": foretold[k] for k in ("cases", *RATES)}
            runs[f"{kind}, {'2%' if rare else 'as they are'}"].append(figures)
    return runs


def undeclared_designs(name: str, seeds: int) -> Runs:
    task = ANCHORED[name]()
    task = task.take(task.labelled)
    fitter, everyone, runs = Fitter(task), np.arange(len(task.labels)), defaultdict(list)
    prior = anchor_gamma(fitter.counts, task.covariates, anchors=task.anchors)
    informative = metrics.roc_auc_score(task.labels, prior) >= INFORMATIVE_ANCHORS
    anchored = task.anchored
    for seed in range(seeds):
        rng = np.random.default_rng(seed)

        def pick(*parts: Array, rng: np.random.Generator = rng) -> Array:
            chosen = [rng.permutation(everyone[part])[: CHARTS // len(parts)] for part in parts]
            return task.showing(np.concatenate(chosen)).labels

        by_outcome = pick(task.labels == 1, task.labels == 0)
        fits = {
            "only with an anchor": fitter.fit(pick(anchored)),
            "half with an anchor": fitter.fit(pick(anchored, ~anchored)),
            "half cases": fitter.fit(by_outcome),
            "half cases, prevalence given": fitter.fit(by_outcome, prevalence=task.prevalence),
        }
        for kind, fit in fits.items():
            figures = judge(fit, task, *_scored(fitter, fit))
            if informative:
                figures["alarm where anchors inform"] = figures["alarm"]
            runs[kind].append(figures)
    shuffled = pick(everyone >= 0)
    shown = shuffled != UNLABELLED
    shuffled[shown] = rng.permutation(shuffled[shown])
    fit = fitter.fit(shuffled)
    alarm = warned(fit, "no_better_than_chance")
    return runs | {
        "shuffled": [{"alarm": alarm, "auc": fit.report_["performance"]["auc"]["value"]}]
    }


def _scored(fitter: Fitter, fit: Score) -> tuple[Array, Array]:
    found = fit.phenotype(fitter.counts, fitter.task.covariates)
    return found.gamma, ~found.unreviewed


def _halves(task: Task) -> Array:
    return np.where(task.covariates[:, 0] > np.median(task.covariates[:, 0]), "high", "low")


def judge(fit: Score, task: Task, gamma: Array, covered: Array | None = None) -> Figures:
    """Each reported figure against its value in the part of the cohort that it claims to be for."""
    report = fit.report_
    figures = {
        "cases": report["cohort"]["positives"],
        "alarm": warned(fit, "labels_not_random", "label_leak"),
        "mean γ miss": abs(gamma.mean() - task.prevalence),
    }
    if report["estimates"] is None:  # every chart was a case, so they were taken for a list
        return figures
    rows = np.ones(len(gamma), dtype=bool) if covered is None else covered
    task, gamma = task.take(np.flatnonzero(rows)), gamma[rows]
    labels, flagged = task.labels, gamma >= fit.threshold_
    claims: dict[str, Any] = {**(report["performance"] or {}), **report["estimates"]}
    truth = _rates(labels, flagged)
    if report["performance"]:
        truth["auc"] = metrics.roc_auc_score(labels, gamma)
    if report["performance"] and report["estimates"]["prevalence"]["value"] is not None:
        truth["pr_auc"] = metrics.average_precision_score(labels, gamma)
        truth["brier"] = metrics.brier_score_loss(labels, gamma)
    if report["f1_gain"]:
        claims["f1 over the rule"], truth["f1"] = (
            report["f1_gain"],
            metrics.f1_score(labels, flagged),
        )
        truth["f1 over the rule"] = truth["f1"] - metrics.f1_score(labels, task.anchored)
    claims["rule's ppv"] = report["rules"]["one_or_more"]["ppv"]
    truth["rule's ppv"] = labels[task.anchored].mean()
    for group in report["subgroups"].get("half", [])[:1]:
        members = _halves(task) == group["level"]
        if not group["withheld"]:
            claims["subgroup's sensitivity"] = group["estimates"]["sensitivity"]
            truth["subgroup's sensitivity"] = _rates(labels[members], flagged[members]).get(
                "sensitivity"
            )
    for name, value in truth.items():
        claim = claims[name]
        if value is not None and claim["value"] is not None:
            figures[f"{name} held"] = float(claim["low"] - 1e-9 <= value <= claim["high"] + 1e-9)
            figures[f"{name} width"] = claim["high"] - claim["low"]
            figures[f"{name} bias"] = claim["value"] - value
            figures[f"{name} squared"] = (claim["value"] - value) ** 2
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
    means = {kind: mean_of(runs) | {"fits": len(runs)} for kind, runs in pooled.items()}
    for mean in means.values():
        mean |= {
            f"{k} error": mean[f"{k} squared"] ** 0.5 for k in FIGURES if f"{k} squared" in mean
        }
    general = (
        "fits",
        "cases",
        "cases foretold",
        "model's auc",
        "auc",
        "mean γ miss",
        "alarm",
        "alarm where anchors inform",
    )
    results.show(
        "Designs",
        [{"charts": kind, **{k: mean.get(k) for k in general}} for kind, mean in means.items()],
    )
    for aspect in ("held", "width", "foretold", "bias", "error"):
        rows = [
            {"charts": kind, **{k: mean.get(f"{k} {aspect}") for k in FIGURES}}
            for kind, mean in means.items()
        ]
        results.show(aspect, rows[:-1])
    results.save("designs", {"means": means, "tasks": dict(zip(TASKS, by_task, strict=True))})


if __name__ == "__main__":
    typer.run(main)
