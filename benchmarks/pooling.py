"""What it costs to let rare codes share rows of V: in AUC, and in the embedding's other uses."""

import numpy as np
import typer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_of
from benchmarks.tasks import ANCHORED, split
from model_core.datatypes import Array

TRANSFER_LABELS = 200


def run_task(name: str, splits: int) -> Figures:
    task, runs = ANCHORED[name](), []
    population = name.partition("_")[0]
    others = [other for other in ANCHORED if other != name and other.startswith(f"{population}_")]
    for kind, pooling in (("pooled", True), ("not pooled", False)):
        fitter = Fitter(task, pooling=pooling, cross_validate=False)
        for seed in range(splits):
            drawn = split(task, task.usual_labels, seed)
            fit = fitter.fit(drawn.task.labels)
            runs.append(
                {f"auc, {kind}": roc_auc_score(drawn.truth, fitter.gamma(fit, drawn.held_out))}
            )
        embedding = fit.transform(fitter.counts, task.covariates)
        runs += [{f"other labels, {kind}": _transfer(embedding, other)} for other in others]
    components = PCA(embedding.shape[1], random_state=0).fit_transform(np.log1p(task.counts))
    return mean_of(runs + [{"other labels, PCA": _transfer(components, other)} for other in others])


def _transfer(inputs: Array, other: str) -> float:
    """The held-out AUC of a ridge logistic model for another task on the same patients."""
    task, aucs = ANCHORED[other](), []
    features = scale(np.hstack([inputs, task.covariates]))
    for drawn in (split(task, TRANSFER_LABELS, 1000 + seed) for seed in range(10)):
        seen = drawn.task.labelled
        model = LogisticRegression(C=0.05).fit(features[seen], task.labels[seen])
        aucs.append(roc_auc_score(drawn.truth, model.decision_function(features[drawn.held_out])))
    return float(np.mean(aucs))


def main(splits: int = 3) -> None:
    by_task = in_parallel(run_task, [(name, splits) for name in ANCHORED])
    means = mean_of(by_task)
    results.show("Mean held-out AUC", [{name: f"{value:.4f}" for name, value in means.items()}])
    results.save("pooling", {"means": means, "tasks": dict(zip(ANCHORED, by_task, strict=True))})


if __name__ == "__main__":
    typer.run(main)
