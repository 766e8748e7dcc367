"""Choose the charts whose review would be most informative."""

import numpy as np
from sklearn.cluster import kmeans_plusplus

from model_core.datatypes import Array, Phenotypes

_POOL_FACTOR = 5


def choose_charts(scored: Phenotypes, count: int, seed: int) -> Array:
    """Return rows with an uncertain γ, spread over the embedding so that they are diverse."""
    pool = np.argsort(np.abs(scored.log_odds), kind="stable")[: _POOL_FACTOR * count]
    if len(pool) <= count:
        return pool
    spread = np.unique(kmeans_plusplus(scored.embedding[pool], count, random_state=seed)[1])
    # If records are identical, k-means++ may return too few distinct rows.
    rest = np.setdiff1d(np.arange(len(pool)), spread)[: count - len(spread)]
    return pool[np.sort(np.concatenate([spread, rest]))]
