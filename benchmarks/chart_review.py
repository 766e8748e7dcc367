"""Do suggested charts teach the model more than as many random ones?"""

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_of
from benchmarks.tasks import COHORTS, shortened, split


def review(fitter: Fitter, seed: int) -> Figures:
    """Start with half the usual labels; add the other half from a pool apart from the test rows."""
    task, count = fitter.task, fitter.task.usual_labels // 2
    drawn = split(task, count, seed)
    pool, test = drawn.held_out[::2], drawn.held_out[1::2]
    first = fitter.fit(drawn.task.labels)
    choices = {
        "suggested": first.suggest(task.counts[pool], task.covariates[pool], count=count),
        "random": np.random.default_rng(seed).choice(len(pool), count, replace=False),
    }
    fits = {
        name: fitter.fit(task.showing(np.r_[drawn.task.labelled, pool[chosen]]).labels)
        for name, chosen in choices.items()
    }
    figures = {
        name: roc_auc_score(task.labels[test], fitter.gamma(fit, test))
        for name, fit in {"before": first, **fits}.items()
    }
    return figures | {"gap": figures["suggested"] - figures["random"]}


def run_cohort(cohort: str, splits: int) -> list[Figures]:
    fitter = Fitter(shortened(COHORTS[cohort]()), cross_validate=False)
    return [review(fitter, seed) for seed in range(splits)]


def main(splits: int = 8) -> None:
    runs = [run for each in in_parallel(run_cohort, [(c, splits) for c in COHORTS]) for run in each]
    error = float(np.std([run["gap"] for run in runs], ddof=1) / np.sqrt(len(runs)))
    figures = mean_of(runs) | {"its standard error": error}
    results.show("Held-out AUC after suggested and after random charts", [figures])
    results.save("chart_review", {"splits": splits, **figures})


if __name__ == "__main__":
    typer.run(main)
