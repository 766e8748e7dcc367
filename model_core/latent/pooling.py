"""Let rare codes share rows in the sum of the rates, so that a patient's problem stays small."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from model_core.datatypes import Array

_CLUSTERED_CODES = 3000
_LARGEST_STRETCH = 3.0


def pool_codes(basis: Array, totals: Array, most_rows: int, seed: int) -> tuple[Array, Array]:
    """At most `most_rows` rows, and each code's pool. Row 0 is zeros, for codes off the factors.

    The commonest codes keep half of the rows to themselves. The rest are clustered by their
    loadings, each with the weight of its total count.
    """
    loaded = np.flatnonzero(basis.any(axis=1))
    order = loaded[np.argsort(-totals[loaded], kind="stable")]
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


def match_moments(rows: Array, pools: Array, basis: Array, rates: Array) -> Array:
    """Move the shared rows, so that they have the mean and covariance of their codes' own rows.

    The sum of the rates is then right to second order in ξ. Cluster centres alone vary too
    little, which would make every patient's ξ too large.
    """
    shared = np.flatnonzero(np.bincount(pools)[1:] > 1) + 1
    codes = np.flatnonzero(np.isin(pools, shared))
    shares = rates[codes] / rates[codes].sum()
    members = sparse.csr_array(
        (shares, (np.searchsorted(shared, pools[codes]), np.arange(len(codes))))
    )
    pool_shares, mean = members.sum(axis=1), shares @ basis[codes]
    own = basis[codes] - mean
    centres = members @ own / pool_shares[:, None]

    variances, axes = np.linalg.eigh(own.T * shares @ own)
    varies = variances > 1e-9 * max(variances[-1], 1e-12)
    sds, axes = np.sqrt(variances[varies]), axes[:, varies]
    whitened = centres @ axes / sds
    kept, turn = np.linalg.eigh(whitened.T * pool_shares @ whitened)
    stretches = np.maximum(kept, _LARGEST_STRETCH**-2) ** -0.5
    matched = rows.copy()
    matched[shared] = mean + (whitened @ turn * stretches @ turn.T * sds) @ axes.T
    return matched
