"""Measure the time to fit and to score as the vocabulary grows, and on one real cohort."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import typer
from scipy import sparse
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks import results
from benchmarks.baselines import BASELINES
from benchmarks.peers import release_source, time_model
from benchmarks.tasks import ANCHORED_TASKS, split
from model_core.datatypes import UNLABELLED
from tests.harness.long_tailed import simulate_long_tailed

SIZES = (500, 2000, 10_000, 50_000)


def _measure_times(
    released: bool, counts: sparse.csr_array, repeats: int, **arrays: Any
) -> dict[str, Any]:
    source = release_source() if released else Path(__file__).resolve().parents[1]
    parts = {name: getattr(counts, name) for name in ("data", "indices", "indptr", "shape")}
    seconds = time_model(source, repeats=repeats, **parts, **arrays)
    return {
        "model": "last release" if released else "default",
        "codes": counts.shape[1],
        "non-zeros": counts.nnz / counts.shape[0],
        "fit, s": seconds["fit"],
        "batch, ms": 1000 * seconds["batch"],
        "alone, ms": 1000 * seconds["alone"],
    }


def _real_cohort(releases: tuple[bool, ...]) -> list[dict[str, Any]]:
    task = split(ANCHORED_TASKS["meps_diabetes"](), 100, 0).task
    arrays = {"covariates": task.covariates, "labels": task.labels, "anchors": task.anchors}
    counts = sparse.csr_array(task.counts, dtype=float)
    rows = [_measure_times(released, counts, 2, **arrays) for released in releases]
    features = np.hstack([np.log1p(task.counts), scale(task.covariates)])
    for name in ("ridge", "lasso", "forest"):
        with threadpool_limits(1):
            times = [time.process_time()]
            model = BASELINES[name](features[task.labelled], task.labels[task.labelled])
            for batches in ([], [features[:1000]], features[:50, None]):
                for batch in batches:
                    model.predict_proba(batch)
                times.append(time.process_time())
        fit, batch, alone = np.diff(times)
        # Seconds for 1,000 patients equal ms per patient. Seconds for 50 are multiplied by 20.
        rows.append({"model": name, "fit, s": fit, "batch, ms": batch, "alone, ms": 20 * alone})
    return rows


def main(patients: int = 10_000, release: bool = False) -> None:
    """`--release` also times the last release."""
    rows, releases = [], (False, True) if release else (False,)
    for n_codes in SIZES:
        counts, covariates, labels = simulate_long_tailed(patients, n_codes)
        labels[100:] = UNLABELLED
        arrays = {"covariates": covariates, "labels": labels, "anchors": [0]}
        rows += [_measure_times(released, counts, 2, **arrays) for released in releases]
    real = _real_cohort(releases)
    results.show("CPU time on one thread, for simulated patients", rows)
    results.show("meps", real)
    results.save("vocabulary", {"simulated": rows, "meps": real})


if __name__ == "__main__":
    typer.run(main)
