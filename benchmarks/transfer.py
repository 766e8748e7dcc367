"""The embedding as the input for another outcome: trained on heart failure, used for diabetes."""

import numpy as np
import typer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale

from benchmarks import results
from benchmarks.comparison import Figures, fit_score, in_parallel, mean_of
from benchmarks.tasks import COHORTS, split


def transfer(seed: int) -> Figures:
    fit = fit_score(split(COHORTS["eicu_heart_failure"](), 100, seed).task)
    drawn = split(COHORTS["eicu_diabetes"](), 200, seed + 1000)
    task, known = drawn.task, drawn.task.labels >= 0
    embedding = fit.transform(task.counts, task.covariates)
    components = PCA(embedding.shape[1], random_state=0).fit_transform(np.log1p(task.counts))
    figures = {"rank": float(embedding.shape[1])}
    for name, inputs in {"embedding": embedding, "PCA": components}.items():
        features = scale(np.hstack([inputs, task.covariates]))
        grid = {"C": np.logspace(-3, 1, 5)}
        model = GridSearchCV(LogisticRegression(), grid, scoring="neg_log_loss")
        model.fit(features[known], task.labels[known])
        figures[name] = roc_auc_score(
            drawn.truth, model.decision_function(features[drawn.held_out])
        )
    return figures


def main(splits: int = 12) -> None:
    figures = mean_of(in_parallel(transfer, [(seed,) for seed in range(splits)]))
    results.show("Held-out AUC for diabetes, from 200 labels", [figures])
    results.save("transfer", {"splits": splits, **figures})


if __name__ == "__main__":
    typer.run(main)
