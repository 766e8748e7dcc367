"""Let rare codes share rows of V in the sum of the rates, so that scoring a patient stays fast."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from model_core.datatypes import Array

_CLUSTERED_CODES = 3000
_MAX_STRETCH = 3.0


def pool_codes(basis: Array, totals: Array, max_rows: int, seed: int) -> tuple[Array, Array]:
    """Return at most `max_rows` rows of loadings, and the index of each code's row (its pool).

    Row 0 is all zeros, for codes with no loadings. Half of the rows go to the most common codes,
    one each. The other codes are clustered by their loadings, weighted by their total counts.
    """
    loaded = np.flatnonzero(basis.any(axis=1))
    order = loaded[np.argsort(-totals[loaded], kind="stable")]
    unpooled, pooled = np.split(order, [len(order) if len(order) < max_rows else max_rows // 2])
    rows, pools = [np.zeros((1, basis.shape[1])), basis[unpooled]], np.zeros(len(basis), dtype=int)
    pools[unpooled] = 1 + np.arange(len(unpooled))
    if len(pooled):
        clusters = KMeans(max_rows - 1 - len(unpooled), n_init=1, max_iter=15, random_state=seed)
        subsample = pooled[:: -(-len(pooled) // _CLUSTERED_CODES)]
        # One thread, so that the pools do not depend on the machine.
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # codes may have the same loadings
            clusters.fit(basis[subsample], sample_weight=totals[subsample] + 0.5)
            used, cluster = np.unique(clusters.predict(basis[pooled]), return_inverse=True)
        pools[pooled] = 1 + len(unpooled) + cluster
        rows.append(clusters.cluster_centers_[used])
    return np.vstack(rows), pools


def match_moments(rows: Array, pools: Array, basis: Array, rates: Array) -> Array:
    """Adjust the shared rows to have the same mean and covariance as their codes' loadings.

    The sum of the rates is then correct to second order in ξ. Unadjusted cluster centres vary too
    little, which would make every patient's ξ too large.
    """
    shared = np.flatnonzero(np.bincount(pools)[1:] > 1) + 1
    codes = np.flatnonzero(np.isin(pools, shared))
    shares = rates[codes] / rates[codes].sum()
    members = sparse.csr_array(
        (shares, (np.searchsorted(shared, pools[codes]), np.arange(len(codes))))
    )
    pool_shares, mean = members.sum(axis=1), shares @ basis[codes]
    deviations = basis[codes] - mean
    centres = members @ deviations / pool_shares[:, None]

    variances, axes = np.linalg.eigh(deviations.T * shares @ deviations)
    varies = variances > 1e-9 * max(variances[-1], 1e-12)
    sds, axes = np.sqrt(variances[varies]), axes[:, varies]
    whitened = centres @ axes / sds
    retained_variances, rotation = np.linalg.eigh(whitened.T * pool_shares @ whitened)
    stretches = np.maximum(retained_variances, _MAX_STRETCH**-2) ** -0.5
    matched = rows.copy()
    matched[shared] = mean + (whitened @ rotation * stretches @ rotation.T * sds) @ axes.T
    return matched
