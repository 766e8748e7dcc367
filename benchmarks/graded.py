"""Compare one graded model with a separate binary model for each cut, and check its intervals.

Accuracy is measured on the patients whose labels were not used for the fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import typer
from sklearn.metrics import cohen_kappa_score, roc_auc_score

from benchmarks import results
from benchmarks.comparison import Fitter, in_parallel
from benchmarks.panel_tables import describe_panel
from benchmarks.patient_list import TASKS, ReviewPlan, random_review, sampled_review
from benchmarks.tasks import DATA, Task
from model_core import Score
from model_core.datatypes import UNLABELLED, Array

# Settings may be chosen only on the first panel.
PANELS = ("eicu_panel", "nhanes_labs")
Samples = dict[str, list[float]]


def graded_task(panel: str, name: str) -> tuple[Task, list[str]]:
    description = describe_panel(panel)
    graded, any_phenotype = description["ordinal"][name], next(iter(description["anchors"]))
    task = TASKS[f"{panel}_{any_phenotype}"]()
    levels = pl.read_csv(DATA / "panels" / f"{panel}.ordinal.csv.gz", infer_schema_length=None)
    anchors = tuple(map(task.codes.index, graded["anchors"]))
    labels = levels[name].fill_null(UNLABELLED).to_numpy()
    return replace(task, labels=labels, anchors=anchors), graded["levels"]


def compare_with_separate_models(
    fitter: Fitter, fit: Score, review: ReviewPlan, held_out: Array
) -> Samples:
    """Compare the two on each cut for which a binary model can be fitted."""
    truth, reviewed = fitter.task.labels[held_out], review.labels[review.labels != UNLABELLED]
    probabilities = fit.predict_proba(fitter.counts[held_out], fitter.task.covariates[held_out])
    figures, separate = [], []
    for cut in range(reviewed.min(), probabilities.shape[1] - 1):
        if not (truth > cut).any() or not (fitter.task.anchors or (reviewed > cut).any()):
            continue
        labels = np.where(review.labels == UNLABELLED, UNLABELLED, review.labels > cut)
        binary = fitter.fit(labels, review.design, cross_validate=False)
        separate.append(fitter.gamma(binary, held_out))
        both = probabilities[:, cut + 1 :].sum(axis=1), separate[-1]
        figures.append(
            [roc_auc_score(truth > cut, above) for above in both]
            + [np.mean((above - (truth > cut)) ** 2) for above in both]
        )
    names = "AUC", "AUC, separate", "Brier", "Brier, separate"
    crossed = (np.diff(separate, axis=0) > 0).any(axis=0)
    return {
        **{name: [mean] for name, mean in zip(names, np.mean(figures, axis=0), strict=True)},
        "crossed, separate": [crossed.mean()],
    }


def check_intervals(fitter: Fitter, fit: Score, held_out: Array) -> Samples:
    """Record whether each of the report's intervals holds the held-out patients' value."""
    truth, graded = fitter.task.labels[held_out], fit.report_["graded"]
    gamma = fitter.gamma(fit, held_out)
    predicted = fit.predict(fitter.counts[held_out], fitter.task.covariates[held_out])
    kappa = cohen_kappa_score(truth, predicted, labels=fit.classes_, weights="quadratic")
    checks: list[tuple[str, Any, float]] = [("κ", graded["kappa"], kappa)]
    for cut, figures in enumerate(graded["cuts"]):
        if figures["auc"] is not None:
            checks.append(("AUC", figures["auc"], roc_auc_score(truth > cut, gamma)))
            checks.append(("share", figures["observed"], (truth > cut).mean()))
    samples: Samples = {"κ": [kappa]}
    for name, interval, value in checks:
        if interval is not None:
            holds = interval["low"] <= value <= interval["high"]
            samples.setdefault(f"holds {name}", []).append(holds)
            samples.setdefault(f"width of {name}", []).append(interval["high"] - interval["low"])
    return samples


def run_task(panel: str, name: str, draws: int, sampled: bool) -> Samples:
    task, levels = graded_task(panel, name)
    fitter, runs = Fitter(task), []
    anchor_scores = None
    if sampled and task.anchors:
        anchor_scores = fitter.gamma(fitter.fit(None), np.arange(len(task.labels)))
    for seed in range(draws):
        review = (
            random_review(task, seed)
            if anchor_scores is None
            else sampled_review(task, anchor_scores, seed)
        )
        held_out = task.labelled[review.labels[task.labelled] == UNLABELLED]
        fit = fitter.fit(review.labels, review.design, levels=levels)
        runs.append(check_intervals(fitter, fit, held_out))
        runs.append(compare_with_separate_models(fitter, fit, review, held_out))
    return _pool(runs)


def _pool(runs: list[Samples]) -> Samples:
    names = sorted({name for run in runs for name in run})
    return {name: [value for run in runs for value in run.get(name, [])] for name in names}


def _means(samples: Samples) -> dict[str, float]:
    return {name: float(np.mean(values)) for name, values in samples.items()}


def main(draws: int = 15, sampled: bool = False, only: str = "") -> None:
    """Each task gets `--draws` sets of 100 random charts.

    `--sampled` draws the charts with `sample` if the task has anchors. `--only` selects a panel.
    """
    figures = {}
    for panel in (panel for panel in PANELS if only in panel):
        names = list(describe_panel(panel)["ordinal"])
        runs = in_parallel(run_task, [(panel, name, draws, sampled) for name in names])
        by_task = {"all": _pool(runs), **dict(zip(names, runs, strict=True))}
        figures[panel] = [{"task": name, **_means(run)} for name, run in by_task.items()]
        results.show(panel, figures[panel])
    results.save("graded", {"draws": draws, "sampled": sampled, **figures})


if __name__ == "__main__":
    typer.run(main)
