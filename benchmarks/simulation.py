"""The paper's simulation study, in both settings, with as many seeds as the time allows."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, in_parallel, mean_of
from benchmarks.plots import Panels, save_panels
from model_core import Phenotypes, Score, Simulation, simulate
from model_core.model.fitted import CovariateScale, Model
from model_core.model.gva import Loadings

BASE = {
    "n_labelled": 100,
    "n_patients": 5000,
    "n_codes": 400,
    "rank": 20,
    "hidden_class": 0.0,
    "zero_inflation": 0.0,
}
VARIED: dict[str, list[Any]] = {
    "n_labelled": [50, 100, 200, 400],
    "n_patients": [1000, 2000, 5000, 10000],
    "n_codes": [100, 200, 400, 800],
    "rank": [10, 20, 40, 80],
    "hidden_class": [0.0, 0.2, 0.6],
    "zero_inflation": [0.0, 0.05, 0.1],
}
SETTINGS = ("text", "script")
METHODS = ("guarded", "paper", "supervised", "unsupervised", "true θ")
TEST_ROWS = 1000
Case = tuple[str, tuple[tuple[str, Any], ...]]


def run_case(setting: Any, parameters: tuple[tuple[str, Any], ...], seed: int) -> Figures:
    given = dict(parameters)
    n = given.pop("n_patients")
    drawn = simulate(n + TEST_ROWS, setting=setting, seed=seed, **given)
    counts, covariates = drawn.counts[n:].astype(float), drawn.covariates[n:]

    def fit(method: Any, labels: Any = drawn.labels[:n], **options: Any) -> Score:
        estimator = Score(method, basis=drawn.basis, threads=1, **options)
        return estimator.fit(drawn.counts[:n], labels, drawn.covariates[:n])

    fits = {
        "guarded": fit("guarded"),
        "paper": fit("paper"),
        "supervised": fit("paper", max_em_steps=0),
        "unsupervised": fit("paper", None),
    }
    steps = fits["guarded"].report_["em"]["steps"]
    fits["guarded start"] = fit("guarded", cross_validate=False) if steps else fits["guarded"]
    scored = {name: fitted.phenotype(counts, covariates) for name, fitted in fits.items()}
    scored["true θ"] = _true_model(drawn).phenotype(counts, covariates, False, 1)
    test = replace(
        drawn, true_labels=drawn.true_labels[n:], true_embedding=drawn.true_embedding[n:]
    )
    figures: Figures = {}
    for name, phenotypes in scored.items():
        figures |= {f"{name} {k}": v for k, v in _quality(phenotypes, test, name).items()}
    # The guarded θ is for standardised covariates, so it does not compare with the truth.
    for name in ("paper", "supervised", "unsupervised"):
        for part in ("B", "Lambda"):
            found, truth = getattr(fits[name].theta_, part), getattr(drawn.theta, part)
            figures[f"{name} {part}"] = float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
    return figures


def _true_model(drawn: Simulation) -> Model:
    loadings = Loadings(drawn.basis, np.zeros(len(drawn.basis)))
    return Model(loadings, drawn.theta, "none", CovariateScale.of(drawn.covariates, False))


def _quality(scored: Phenotypes, test: Simulation, name: str) -> Figures:
    auc = roc_auc_score(test.true_labels, scored.log_odds)
    lengths = np.linalg.norm(scored.embedding, axis=1) * np.linalg.norm(test.true_embedding, axis=1)
    cosine = ((scored.embedding * test.true_embedding).sum(axis=1) / lengths).mean()
    # With no labels the classes have no names, so the better way round counts.
    return {"auc": max(auc, 1 - auc) if name == "unsupervised" else auc, "cosine": float(cosine)}


def _case(setting: str, name: str, value: Any) -> Case:
    return setting, tuple((BASE | {name: value}).items())


def main(minutes: float = 20, base_seeds: int = 5) -> None:
    deadline = time.monotonic() + 60 * minutes
    cases = list(dict.fromkeys(_case(s, k, v) for s in SETTINGS for k in VARIED for v in VARIED[k]))
    bases = [_case(setting, "rank", BASE["rank"]) for setting in SETTINGS]
    runs: dict[Case, list[Figures]] = {case: [] for case in cases}

    def add(batch: list[tuple[Case, int]]) -> None:
        done = in_parallel(run_case, [(*case, seed) for case, seed in batch])
        for (case, _), figures in zip(batch, done, strict=True):
            runs[case].append(figures)

    add([(case, seed) for case in bases for seed in range(base_seeds)])
    seeds, last_round = 0, 0.0
    while not seeds or time.monotonic() + last_round < deadline:
        started = time.monotonic()
        add([(case, seeds) for case in cases if len(runs[case]) <= seeds])
        seeds, last_round = seeds + 1, time.monotonic() - started
    _publish(runs, bases, seeds)


def _publish(runs: dict[Case, list[Figures]], bases: list[Case], seeds: int) -> None:
    base_rows = []
    for case in bases:
        figures = mean_of(runs[case])
        for method in METHODS:
            metrics = {m: figures.get(f"{method} {m}") for m in ("auc", "cosine", "B", "Lambda")}
            base_rows.append({"setting": case[0], "method": method, **metrics})
    results.show(f"The base case, {len(runs[bases[0]])} seeds", base_rows)

    rows, panels = [], Panels()
    for setting in SETTINGS:
        for name, values in VARIED.items():
            means = {f"{v:g}": mean_of(runs[_case(setting, name, v)][:seeds]) for v in values}
            panels[f"{setting}: {name}"] = {
                method: {value: figures[f"{method} auc"] for value, figures in means.items()}
                for method in METHODS
            }
            rows += [{"case": f"{setting}: {name} {v}", **f} for v, f in means.items()]
    shown = [f"{method} auc" for method in ("guarded start", *METHODS)]
    results.show(f"{seeds} seeds", [{k: row[k] for k in ("case", *shown)} for row in rows])
    results.save("simulation", {"seeds": seeds, "base": base_rows, "cases": rows})
    save_panels("simulation", panels, "AUC", 4)


if __name__ == "__main__":
    typer.run(main)
