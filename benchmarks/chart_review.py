"""Compare the gain in AUC from suggested charts with that from as many random charts."""

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_figures
from benchmarks.tasks import COHORTS, limit_rows, split


def compare_selections(fitter: Fitter, seed: int) -> Figures:
    """Fit with half the labels, then add the rest from a pool that excludes the test rows."""
    task, count = fitter.task, fitter.task.default_n_labels // 2
    task_split = split(task, count, seed)
    pool, test = task_split.held_out[::2], task_split.held_out[1::2]
    first_fit = fitter.fit(task_split.task.labels)
    choices = {
        "suggested": first_fit.suggest(task.counts[pool], task.covariates[pool], count=count),
        "random": np.random.default_rng(seed).choice(len(pool), count, replace=False),
    }
    fits = {
        name: fitter.fit(
            task.with_labels_only_for(np.r_[task_split.task.labelled, pool[chosen]]).labels
        )
        for name, chosen in choices.items()
    }
    figures = {
        name: roc_auc_score(task.labels[test], fitter.gamma(fit, test))
        for name, fit in {"before": first_fit, **fits}.items()
    }
    return figures | {"gap": figures["suggested"] - figures["random"]}


def run_cohort(cohort: str, splits: int) -> list[Figures]:
    fitter = Fitter(limit_rows(COHORTS[cohort]()), cross_validate=False)
    return [compare_selections(fitter, seed) for seed in range(splits)]


def main(splits: int = 8) -> None:
    by_cohort = in_parallel(run_cohort, [(cohort, splits) for cohort in COHORTS])
    runs = [run for cohort_runs in by_cohort for run in cohort_runs]
    standard_error = float(np.std([run["gap"] for run in runs], ddof=1) / np.sqrt(len(runs)))
    figures = mean_figures(runs) | {"standard error of the gap": standard_error}
    results.show("Held-out AUC after suggested and after random charts", [figures])
    results.save("chart_review", {"splits": splits, **figures})


if __name__ == "__main__":
    typer.run(main)
