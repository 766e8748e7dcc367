"""Measure AUC on tasks without anchors: real cohorts, codes as labels, and simulated counts."""

from collections.abc import Callable
from functools import partial

import typer
from sklearn.metrics import roc_auc_score

from benchmarks import baselines, results
from benchmarks.comparison import Figures, Fitter, in_parallel, mean_figures, released_gammas
from benchmarks.tasks import (
    Task,
    code_as_label,
    negative_binomial,
    split,
    two_rare_codes,
    without_anchors,
)

# These are common codes. The priors were chosen with other codes as labels.
LABEL_CODES = {
    "eicu_diabetes": ["RXNORM:1191", "RXNORM:11124", "RXNORM:435", "PheCode:401.1"],
    "nhds_heart_failure": ["PheCode:272.1", "PheCode:250.2"],
    "phecap_cad": ["NLP152", "NLP290"],
}
TASKS: dict[str, Callable[[], Task]] = {
    "nhds_heart_failure": partial(without_anchors, "nhds_heart_failure"),
    "phecap_cad, no anchors": partial(without_anchors, "phecap_cad"),
    **{
        f"{cohort.split('_')[0]}: {code}": partial(code_as_label, cohort, code)
        for cohort, codes in LABEL_CODES.items()
        for code in codes
    },
    "simulated negative binomial": partial(negative_binomial, 0.3, 30, 1.5, 0),
    "simulated rare, strong codes": two_rare_codes,
}
BASELINES = ("lasso", "standardised lasso", "ridge", "forest")


def run_task(name: str, splits: int, release: bool) -> Figures:
    task, runs = TASKS[name](), []
    fitter, task_splits = (
        Fitter(task),
        [split(task, task.default_n_labels, seed) for seed in range(splits)],
    )
    released = released_gammas(task_splits) if release else []
    for seed, task_split in enumerate(task_splits):
        fit = fitter.fit(task_split.task.labels)
        gammas = {"default": fitter.gamma(fit, task_split.held_out)}
        if release:
            gammas["last release"] = released[seed]
        gammas |= {method: baselines.predict(method, task_split) for method in BASELINES}
        runs.append(
            {method: roc_auc_score(task_split.truth, gamma) for method, gamma in gammas.items()}
        )
        performance = fit.report_["performance"]
        assert performance is not None
        reported = performance["auc"]
        runs[-1]["in the report's interval"] = (
            reported["low"] <= runs[-1]["default"] <= reported["high"]
        )
    return mean_figures(runs)


def main(splits: int = 10, release: bool = False) -> None:
    """`--release` also fits the last release to the same splits."""
    by_task = in_parallel(run_task, [(name, splits, release) for name in TASKS])
    figures = dict(zip(TASKS, by_task, strict=True)) | {"mean": mean_figures(by_task)}
    results.show("Held-out AUC", [{"task": name, **aucs} for name, aucs in figures.items()])
    results.save("hard_cases", {"splits": splits, "tasks": figures})


if __name__ == "__main__":
    typer.run(main)
