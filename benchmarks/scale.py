"""Measure the time and peak memory to train on 100,000 and on a million simulated patients."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import typer
from scipy import sparse

from benchmarks import results
from model_core import Score, evaluate, warm_up
from tests.harness.long_tailed import simulate_long_tailed

CHUNK_ROWS, CODES = 50_000, 20_000


def train(n_patients: int) -> dict[str, Any]:
    chunks = [
        simulate_long_tailed(CHUNK_ROWS, CODES, seed) for seed in range(n_patients // CHUNK_ROWS)
    ]
    counts = sparse.vstack([chunk[0] for chunk in chunks], format="csr")
    covariates, labels = (np.concatenate([chunk[k] for chunk in chunks]) for k in (1, 2))
    del chunks
    truth = labels[-10_000:].copy()
    labels[100:] = -1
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
        # Use a new process each time, so that one run's peak memory does not affect the next.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append(process.submit(train, n_patients).result())
    ratio = rows[1]["seconds"] / rows[0]["seconds"]
    results.show(f"Ten times the patients took {ratio:.1f} times as long", rows)
    results.save("scale", {"runs": rows, "ratio": ratio})


if __name__ == "__main__":
    typer.run(main)
