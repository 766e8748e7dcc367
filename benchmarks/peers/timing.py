"""Measure the CPU seconds to fit and to score, with whichever `model_core` is on the path."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from model_core import Score, warm_up


def best_time(work: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        seconds.append(time.process_time() - started)
    return min(seconds)


if __name__ == "__main__":
    data = dict(np.load(sys.argv[1]))
    counts = sparse.csr_array((data["data"], data["indices"], data["indptr"]), tuple(data["shape"]))
    covariates, repeats = data["covariates"], int(data["repeats"])
    warm_up()
    fit = Score(anchors=data["anchors"].tolist(), threads=1)
    fit_seconds = best_time(lambda: fit.fit(counts, data["labels"], covariates), repeats)
    batch, single_rows = counts[:1000], [(counts[[row]], covariates[[row]]) for row in range(50)]
    np.savez(
        sys.argv[2],
        fit=fit_seconds,
        batch=best_time(lambda: fit.phenotype(batch, covariates[:1000]), 3 * repeats) / 1000,
        alone=best_time(lambda: [fit.phenotype(*row) for row in single_rows], 3 * repeats) / 50,
    )
