"""The four public cohorts: the default beside the usual classifiers."""

import typer

from benchmarks import results
from benchmarks.baselines import BASELINES
from benchmarks.comparison import Figures, columns, compare, in_parallel, mean_of
from benchmarks.plots import save_panels
from benchmarks.tasks import COHORTS


def main(splits: int = 12) -> None:
    figures: dict[str, dict[int, Figures]] = {}
    for name, load in COHORTS.items():
        available = (load().labels >= 0).sum()
        figures[name] = {
            n: mean_of(in_parallel(compare, [(load, n, seed) for seed in range(splits)]))
            for n in (50, 100, 200)
            if n + 50 <= available
        }
    cases = [({"cohort": c, "labels": n}, f) for c in figures for n, f in figures[c].items()]
    for metric in ("auc", "brier"):
        results.show(f"Held-out {metric}", [case | columns(f, metric) for case, f in cases])
    results.save("cohorts", {"splits": splits, "cohorts": figures})
    panels = {
        name: {
            method: {f"{n} labels": row[f"{method} auc"] for n, row in by_labels.items()}
            for method in ("default", *BASELINES)
        }
        for name, by_labels in figures.items()
    }
    save_panels("cohorts", panels, "held-out AUC", 4)


if __name__ == "__main__":
    typer.run(main)
