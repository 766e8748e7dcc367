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
from benchmarks.vocabulary import long_tailed
from model_core import Score, evaluate, warm_up

PIECE, CODES = 50_000, 20_000


def train(n_patients: int) -> dict[str, Any]:
    pieces = [long_tailed(PIECE, CODES, seed) for seed in range(n_patients // PIECE)]
    counts = sparse.vstack([piece[0] for piece in pieces], format="csr")
    covariates, labels = (np.concatenate([piece[k] for piece in pieces]) for k in (1, 2))
    del pieces
    truth, labels[100:] = labels[-10_000:].copy(), -1
    warm_up()
    started = time.perf_counter()
    fit = Score(anchors=[0]).fit(counts, labels, covariates)
    seconds = time.perf_counter() - started
    gamma = fit.predict_proba(counts[-10_000:], covariates[-10_000:])[:, 1]
    return {
        "patients": n_patients,
        "non-zeros": counts.nnz,
        "seconds": seconds,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "AUC": evaluate(truth, gamma, 0.5)["auc"]["value"],
    }


def main(patients: int = 1_000_000) -> None:
    rows = []
    for n_patients in (patients // 10, patients):
        # A new process each time, so that each peak is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append(process.submit(train, n_patients).result())
    ratio = rows[1]["seconds"] / rows[0]["seconds"]
    results.show(f"Ten times the patients took {ratio:.1f} times as long", rows)
    results.save("scale", {"runs": rows, "ratio": ratio})


if __name__ == "__main__":
    typer.run(main)
