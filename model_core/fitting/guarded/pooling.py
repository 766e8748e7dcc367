"""Let rare codes share rows of V, so that a patient's problem is small whatever the vocabulary."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from model_core.records import Array

_CLUSTERED_CODES = 3000


def pool_codes(
    basis: Array, totals: Array, anchors: tuple[int, ...], most_rows: int, seed: int
) -> tuple[Array, Array]:
    """At most `most_rows` rows, and each code's pool. Row 0 is zeros, for codes off the factors.

    The anchors and the commonest codes keep half of the rows to themselves. The rest are
    clustered by their loadings, each with the weight of its total count.
    """
    loaded = np.flatnonzero(basis.any(axis=1))
    order = loaded[np.lexsort((-totals[loaded], ~np.isin(loaded, anchors)))]
    apart, rest = np.split(order, [len(order) if len(order) < most_rows else most_rows // 2])
    rows, pools = [np.zeros((1, basis.shape[1])), basis[apart]], np.zeros(len(basis), dtype=int)
    pools[apart] = 1 + np.arange(len(apart))
    if len(rest):
        clusters = KMeans(most_rows - 1 - len(apart), n_init=1, max_iter=15, random_state=seed)
        seen = rest[:: -(-len(rest) // _CLUSTERED_CODES)]
        # One thread, so that the pools do not depend on the machine.
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # codes may have the same loadings
            clusters.fit(basis[seen], sample_weight=totals[seen] + 0.5)
            used, cluster = np.unique(clusters.predict(basis[rest]), return_inverse=True)
        pools[rest] = 1 + len(apart) + cluster
        rows.append(clusters.cluster_centers_[used])
    return np.vstack(rows), pools
