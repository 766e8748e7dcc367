"""Repeat the paper's simulation study in both settings, varying one parameter at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
import typer
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, in_parallel, mean_figures
from benchmarks.factor_models import FACTOR_MODELS, fit_theta
from benchmarks.peers import run_peer_cached
from benchmarks.plots import Panels, save_panels
from model_core import Phenotypes, Score, Simulation, Theta, simulate
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.loadings import Loadings

BASE = {
    "n_labelled": 100,
    "n_patients": 5000,
    "n_codes": 400,
    "rank": 20,
    "hidden_class": 0.0,
    "zero_inflation": 0.0,
}
VARIED: dict[str, list[Any]] = {
    "n_labelled": [50, 100, 400],
    "n_patients": [1000, 5000, 10000],
    "n_codes": [100, 400, 800],
    "rank": [10, 20, 40],
    "hidden_class": [0.0, 0.6],
    "zero_inflation": [0.0, 0.1],
}
SETTINGS = ("text", "script")
METHODS = ("guarded", "paper", "supervised", *FACTOR_MODELS, "true θ")
TEST_ROWS = 1000
Case = tuple[str, tuple[tuple[str, Any], ...]]


def run_case(
    setting: Any, parameters: tuple[tuple[str, Any], ...], seed: int, release: bool
) -> Figures:
    arguments = dict(parameters)
    is_base = arguments == BASE
    n, labelled = arguments.pop("n_patients"), slice(arguments["n_labelled"])
    cohort = simulate(n + TEST_ROWS, setting=setting, seed=seed, **arguments)
    counts, covariates = cohort.counts[n:].astype(float), cohort.covariates[n:]

    def fit(method: Any, labels: Any = cohort.labels[:n], **options: Any) -> Score:
        estimator = Score(method, basis=cohort.basis, threads=1, **options)
        return estimator.fit(cohort.counts[:n], labels, cohort.covariates[:n])

    fits = {
        "guarded": fit("guarded"),
        "paper": fit("paper"),
        "supervised": fit("paper", max_em_steps=0),
    }
    if is_base:
        fits["unsupervised"] = fit("paper", None)
    scored = {name: fitted.phenotype(counts, covariates) for name, fitted in fits.items()}
    charts = cohort.counts[labelled], cohort.covariates[labelled], cohort.labels[labelled]
    thetas = {name: fit_theta(name, *charts, cohort.basis) for name in FACTOR_MODELS}
    for name, theta in {**thetas, "true θ": cohort.theta}.items():
        scored[name] = _model_with(theta, cohort).phenotype(counts, covariates, False, 1)
    test = replace(
        cohort, true_labels=cohort.true_labels[n:], true_embedding=cohort.true_embedding[n:]
    )
    figures: Figures = {"EM steps": fits["guarded"].report_["em"]["steps"]}
    for name, phenotypes in scored.items():
        figures |= {f"{name} {k}": v for k, v in _accuracy_figures(phenotypes, test, name).items()}
    # The guarded θ is for standardised covariates, so it is not comparable with the true θ.
    fitted_thetas = {name: fitted.theta_ for name, fitted in fits.items() if name != "guarded"}
    for name, theta in (fitted_thetas | thetas).items():
        for part in ("B", "Lambda"):
            estimate, truth = getattr(theta, part), getattr(cohort.theta, part)
            figures[f"{name} {part}"] = float(
                np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
            )
    if release:
        figures["last release auc"] = _released_auc(cohort, n)
    return figures


def _model_with(theta: Theta, cohort: Simulation) -> FittedModel:
    loadings = Loadings(cohort.basis, np.zeros(len(cohort.basis)))
    return FittedModel(loadings, theta, "none", CovariateScale.of(cohort.covariates, False))


def _released_auc(cohort: Simulation, n: int) -> float:
    (gamma,) = run_peer_cached(
        "release",
        counts=cohort.counts,
        covariates=cohort.covariates,
        anchors=np.zeros(0, dtype=int),
        basis=cohort.basis,
        labels=cohort.labels[None, :n],
    )["gamma"]
    return float(roc_auc_score(cohort.true_labels[n:], gamma[n:]))


def _accuracy_figures(scored: Phenotypes, test: Simulation, name: str) -> Figures:
    auc = roc_auc_score(test.true_labels, scored.log_odds)
    lengths = np.linalg.norm(scored.embedding, axis=1) * np.linalg.norm(test.true_embedding, axis=1)
    cosine = ((scored.embedding * test.true_embedding).sum(axis=1) / lengths).mean()
    # Without labels the two classes may be swapped, so use the better orientation.
    return {"auc": max(auc, 1 - auc) if name == "unsupervised" else auc, "cosine": float(cosine)}


def _case(setting: str, name: str, value: Any) -> Case:
    return setting, tuple((BASE | {name: value}).items())


def main(seeds: int = 3, base_seeds: int = 5, sweep: bool = True, release: bool = False) -> None:
    """`--release` also fits the last release to the same cohorts."""
    bases = [_case(setting, "rank", BASE["rank"]) for setting in SETTINGS]
    others = [_case(s, k, v) for s in SETTINGS for k in VARIED for v in VARIED[k] if sweep]
    counts = dict.fromkeys(others, seeds) | dict.fromkeys(bases, max(base_seeds, seeds))
    jobs = [(*case, seed, release) for case, count in counts.items() for seed in range(count)]
    job_results = iter(in_parallel(run_case, jobs))
    runs = {case: [next(job_results) for _ in range(count)] for case, count in counts.items()}

    base_rows = [
        {
            "setting": case[0],
            "method": method,
            **{
                m: mean_figures(runs[case]).get(f"{method} {m}")
                for m in ("auc", "cosine", "B", "Lambda")
            },
        }
        for case in bases
        for method in (*METHODS, "unsupervised", "last release")
    ]
    results.show(f"The base case, {len(runs[bases[0]])} seeds", base_rows)
    results.save("simulation", {"base": base_rows, "cases": _sweep(runs, seeds) if sweep else []})


def _sweep(runs: dict[Case, list[Figures]], seeds: int) -> list[dict[str, Any]]:
    rows, panels = [], Panels()
    for setting in SETTINGS:
        for name, values in VARIED.items():
            means = {f"{v:g}": mean_figures(runs[_case(setting, name, v)][:seeds]) for v in values}
            panels[f"{setting}: {name}"] = {
                method: {value: figures[f"{method} auc"] for value, figures in means.items()}
                for method in METHODS
            }
            rows += [{"case": f"{setting}: {name} {v}", **f} for v, f in means.items()]
    columns = ("case", *(f"{method} auc" for method in (*METHODS, "last release")), "EM steps")
    results.show(f"{seeds} seeds", [{k: row.get(k) for k in columns} for row in rows])
    save_panels("simulation", panels, "AUC", 3)
    return rows


if __name__ == "__main__":
    typer.run(main)
