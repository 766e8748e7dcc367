"""Time and peak memory to train on a million sparse simulated patients, and on a tenth of them."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import typer
from scipy import sparse

from benchmarks import results
from model_core import Score, evaluate, simulate, warm_up

PIECE = 10_000


def train(n_patients: int, method: Any) -> dict[str, Any]:
    counts, covariates, truth = [], [], []
    for seed in range(n_patients // PIECE):
        piece = simulate(PIECE, 0, 1000, 20, setting="script", offset=-3.5, seed=seed)
        counts.append(sparse.csr_array(piece.counts, dtype=np.float64))
        covariates.append(piece.covariates)
        truth.append(piece.true_labels)
    matrix, covariate, labels = sparse.vstack(counts), np.vstack(covariates), np.concatenate(truth)
    del counts
    labels[100:] = -1
    warm_up()
    started = time.perf_counter()
    options = {"basis": piece.basis} if method == "paper" else {"rank": 20}
    fit = Score(method, **options).fit(matrix, labels, covariate)
    seconds = time.perf_counter() - started
    gamma = fit.predict_proba(piece.counts, piece.covariates)[:, 1]
    return {
        "method": method,
        "patients": n_patients,
        "non-zeros": matrix.nnz,
        "seconds": seconds,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "AUC": evaluate(piece.true_labels, gamma, 0.5)["auc"]["value"],
    }


def main(patients: int = 1_000_000, method: str = "guarded") -> None:
    rows = []
    for n_patients in (patients // 10, patients):
        # A new process each time, so that each peak is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append(process.submit(train, n_patients, method).result())
    ratio = rows[1]["seconds"] / rows[0]["seconds"]
    results.show(f"Ten times the patients took {ratio:.1f} times as long", rows)
    results.save(f"scale_{method}", {"runs": rows, "ratio": ratio})


if __name__ == "__main__":
    typer.run(main)
