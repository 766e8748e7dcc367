"""Which charts are most worth reviewing next."""

import numpy as np
from sklearn.cluster import kmeans_plusplus

from model_core.datatypes import Array, Phenotypes

_POOL_FACTOR = 5


def choose_charts(scored: Phenotypes, count: int, seed: int) -> Array:
    """Rows that the model is least sure of, spread over the embedding so that they differ."""
    pool = np.argsort(np.abs(scored.log_odds), kind="stable")[: _POOL_FACTOR * count]
    if len(pool) <= count:
        return pool
    spread = np.unique(kmeans_plusplus(scored.embedding[pool], count, random_state=seed)[1])
    # Identical records can leave k-means++ short of distinct rows.
    rest = np.setdiff1d(np.arange(len(pool)), spread)[: count - len(spread)]
    return pool[np.sort(np.concatenate([spread, rest]))]
