"""Measure how pooling rare codes affects the AUC, and the embedding's value for other tasks."""

import numpy as np
import typer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_figures
from benchmarks.tasks import ANCHORED_TASKS, split
from model_core.datatypes import Array

TRANSFER_LABELS = 200


def run_task(name: str, splits: int) -> Figures:
    task, runs = ANCHORED_TASKS[name](), []
    population = name.partition("_")[0]
    others = [
        other for other in ANCHORED_TASKS if other != name and other.startswith(f"{population}_")
    ]
    for kind, pooling in (("pooled", True), ("not pooled", False)):
        fitter = Fitter(task, pooling=pooling, cross_validate=False)
        for seed in range(splits):
            task_split = split(task, task.default_n_labels, seed)
            fit = fitter.fit(task_split.task.labels)
            runs.append(
                {
                    f"auc, {kind}": roc_auc_score(
                        task_split.truth, fitter.gamma(fit, task_split.held_out)
                    )
                }
            )
        embedding = fit.transform(fitter.counts, task.covariates)
        runs += [{f"other labels, {kind}": _transfer_auc(embedding, other)} for other in others]
    components = PCA(embedding.shape[1], random_state=0).fit_transform(np.log1p(task.counts))
    return mean_figures(
        runs + [{"other labels, PCA": _transfer_auc(components, other)} for other in others]
    )


def _transfer_auc(inputs: Array, other: str) -> float:
    """Return the held-out AUC of a ridge regression for another task on the same patients."""
    task, aucs = ANCHORED_TASKS[other](), []
    features = scale(np.hstack([inputs, task.covariates]))
    for task_split in (split(task, TRANSFER_LABELS, 1000 + seed) for seed in range(10)):
        training_rows = task_split.task.labelled
        model = LogisticRegression(C=0.05).fit(features[training_rows], task.labels[training_rows])
        aucs.append(
            roc_auc_score(task_split.truth, model.decision_function(features[task_split.held_out]))
        )
    return float(np.mean(aucs))


def main(splits: int = 3) -> None:
    by_task = in_parallel(run_task, [(name, splits) for name in ANCHORED_TASKS])
    means = mean_figures(by_task)
    results.show("Mean held-out AUC", [{name: f"{value:.4f}" for name, value in means.items()}])
    results.save(
        "pooling", {"means": means, "tasks": dict(zip(ANCHORED_TASKS, by_task, strict=True))}
    )


if __name__ == "__main__":
    typer.run(main)
