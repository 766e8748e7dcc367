"""Do suggested charts teach the model more than as many random ones?"""

from dataclasses import replace

import numpy as np
import typer
from sklearn.metrics import brier_score_loss, roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, fit_score, held_out_gamma, in_parallel, mean_of
from benchmarks.tasks import COHORTS, Split, split


def review(cohort: str, seed: int) -> Figures:
    """Start with half the usual labels; add the other half from a pool apart from the test rows."""
    whole = COHORTS[cohort]()
    count = whole.usual_labels // 2
    drawn = split(whole, count, seed)
    task, pool, answers = drawn.task, drawn.held_out[::2], drawn.truth[::2]
    test = Split(task, drawn.held_out[1::2], drawn.truth[1::2])
    first = fit_score(task, cross_validate=False)
    choices = {
        "suggested": first.suggest(task.counts[pool], task.covariates[pool], count=count),
        "random": np.random.default_rng(seed).choice(len(pool), count, replace=False),
    }
    figures = {"before auc": roc_auc_score(test.truth, held_out_gamma(first, test))}
    for name, chosen in choices.items():
        labels = task.labels.copy()
        labels[pool[chosen]] = answers[chosen]
        gamma = held_out_gamma(fit_score(replace(task, labels=labels), cross_validate=False), test)
        figures[f"{name} auc"] = roc_auc_score(test.truth, gamma)
        figures[f"{name} brier"] = brier_score_loss(test.truth, gamma)
    return figures


def main(splits: int = 8) -> None:
    rows = []
    for cohort in COHORTS:
        runs = in_parallel(review, [(cohort, seed) for seed in range(splits)])
        gains = [run["suggested auc"] - run["random auc"] for run in runs]
        error = float(np.std(gains, ddof=1) / np.sqrt(splits))
        rows.append({"cohort": cohort, **mean_of(runs), "standard error of the gap": error})
    results.show("Suggested against random charts", rows)
    results.save("chart_review", {"splits": splits, "cohorts": rows})


if __name__ == "__main__":
    typer.run(main)
