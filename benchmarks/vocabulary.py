"""Cost as the vocabulary grows and the record does not; and on a real cohort."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import typer
from scipy import sparse
from scipy.special import expit
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks import results
from benchmarks.baselines import BASELINES
from benchmarks.peers import release_source, time_model
from benchmarks.tasks import ANCHORED, split
from model_core.datatypes import UNLABELLED, Array

SIZES = (500, 2000, 10_000, 50_000)
ILLNESSES = 12


def long_tailed(
    n_patients: int, n_codes: int, seed: int = 0
) -> tuple[sparse.csr_array, Array, Array]:
    """Simulated counts, a covariate and true labels. Code 0 is an anchor.

    A patient draws codes from their own mix of illnesses, each of which has a Zipf law of its own.
    The draws are set so that about 50 codes are distinct, whatever the vocabulary.
    """
    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    laws = fixed.gamma(0.3, size=(ILLNESSES, n_codes - 1)) / np.arange(10, n_codes + 9)
    laws /= laws.sum(axis=1, keepdims=True)
    draws = next(k for k in range(50, 500) if (1 - np.exp(-k * laws[:4].mean(axis=0))).sum() >= 50)
    mixes = rng.dirichlet(np.full(ILLNESSES, 0.4), n_patients)
    age = rng.standard_normal(n_patients)
    truth = rng.binomial(1, expit(-2.5 + 8 * mixes[:, 0] + 0.4 * age))
    by_illness = rng.poisson(draws * mixes)
    rows = [np.repeat(np.arange(n_patients), column) for column in by_illness.T]
    codes = [
        1 + rng.choice(n_codes - 1, len(own), p=law) for own, law in zip(rows, laws, strict=True)
    ]
    rows.append(np.repeat(np.arange(n_patients), rng.poisson(0.05 + truth)))
    codes.append(np.zeros(len(rows[-1]), dtype=int))
    cells = np.concatenate(rows).astype(np.int32), np.concatenate(codes).astype(np.int32)
    counts = sparse.csr_array((np.ones(len(cells[0])), cells), (n_patients, n_codes))
    return counts, age[:, None], truth


def _costs(released: bool, counts: sparse.csr_array, repeats: int, **rest: Any) -> dict[str, Any]:
    source = release_source() if released else Path(__file__).resolve().parents[1]
    parts = {name: getattr(counts, name) for name in ("data", "indices", "indptr", "shape")}
    found = time_model(source, repeats=repeats, **parts, **rest)
    return {
        "model": "last release" if released else "default",
        "codes": counts.shape[1],
        "non-zeros": counts.nnz / counts.shape[0],
        "fit, s": found["fit"],
        "batch, ms": 1000 * found["batch"],
        "alone, ms": 1000 * found["alone"],
    }


def _real_cohort(releases: tuple[bool, ...]) -> list[dict[str, Any]]:
    task = split(ANCHORED["meps_diabetes"](), 100, 0).task
    given = {"covariates": task.covariates, "labels": task.labels, "anchors": task.anchors}
    counts = sparse.csr_array(task.counts, dtype=float)
    rows = [_costs(released, counts, 2, **given) for released in releases]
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
        rows.append({"model": name, "fit, s": fit, "batch, ms": batch, "alone, ms": 20 * alone})
    return rows


def main(patients: int = 10_000, release: bool = False) -> None:
    """`--release` also times the last release."""
    rows, releases = [], (False, True) if release else (False,)
    for n_codes in SIZES:
        counts, covariates, labels = long_tailed(patients, n_codes)
        labels[100:] = UNLABELLED
        given = {"covariates": covariates, "labels": labels, "anchors": [0]}
        rows += [_costs(released, counts, 2, **given) for released in releases]
    real = _real_cohort(releases)
    results.show("CPU time on one thread, for simulated patients", rows)
    results.show("meps", real)
    results.save("vocabulary", {"simulated": rows, "meps": real})


if __name__ == "__main__":
    typer.run(main)
