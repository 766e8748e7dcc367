"""Measure the time to fit and to score, relative to a matrix product on the same machine."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import typer
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import results
from benchmarks.peers import run_peer
from model_core import Score, Simulation, simulate, warm_up

N, P, Q = 5000, 400, 20


def best_time(work: Callable[[], Any], repeats: int, clock: Any = time.process_time) -> float:
    def once() -> float:
        started = clock()
        work()
        return float(clock() - started)

    return min(once() for _ in range(repeats))


def unit_seconds() -> float:
    """Return the time of one float64 product (N × p) @ (p × q(q+1)/2), divided by N."""
    rng = np.random.default_rng(0)
    left, right = rng.random((N, P)), rng.random((P, Q * (Q + 1) // 2))
    product = left @ right
    return best_time(lambda: np.dot(left, right, product), 20) / N


def scoring_costs(fit: Score, cohort: Simulation, unit: float) -> dict[str, float]:
    counts, covariates = cohort.counts.astype(float), cohort.covariates

    def batch() -> None:
        fit.phenotype(counts, covariates)

    def one_by_one() -> None:
        for row in range(500):
            fit.phenotype(counts[row : row + 1], covariates[row : row + 1])

    one_thread = best_time(batch, 7, time.perf_counter)
    costs = {
        "batch": best_time(batch, 3) / N / unit,
        "alone": best_time(one_by_one, 5) / 500 / unit,
    }
    fit.set_params(threads=2)
    return costs | {"two threads / one": one_thread / best_time(batch, 7, time.perf_counter)}


def main(peer: bool = True) -> None:
    warm_up()
    cohort = simulate(N, 100, P, Q, setting="script")
    fits = {
        "guarded": Score(threads=1),
        "guarded, V given": Score(basis=cohort.basis, threads=1),
        "paper": Score("paper", basis=cohort.basis, threads=1),
        "paper, cross-validated": Score(
            "paper", basis=cohort.basis, threads=1, cross_validate=True
        ),
    }
    rows: list[dict[str, Any]] = []
    with threadpool_limits(1):
        unit = unit_seconds()
        for name, fit in fits.items():
            seconds = best_time(
                partial(fit.fit, cohort.counts, cohort.labels, cohort.covariates), 2
            )
            row = {"model": name, "fit, CPU s": seconds, "fit": seconds / N / unit}
            rows.append(row | scoring_costs(fit, cohort, unit))
    kernel = threadpool_info()[0].get("architecture")
    results.show(f"Units per patient; one unit is {unit * 1e6:.2f} µs ({kernel} kernel)", rows)
    figures: dict[str, Any] = {"unit_seconds": unit, "blas_kernel": kernel, "models": rows}
    if peer:
        fitted = run_peer("pln_pca", counts=cohort.counts, covariates=cohort.covariates, rank=Q)
        seconds = float(fitted["seconds"])
        figures["pln_pca"] = {"CPU s": seconds, "times paper": seconds / rows[2]["fit, CPU s"]}
        results.show("PlnPCA", [figures["pln_pca"]])
    results.save("speed", figures)


if __name__ == "__main__":
    typer.run(main)
