"""The terms of a patient's prior log-odds that are not linear in the counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.datatypes import Array, Counts

# The proxy is bounded at this many standard deviations. Model files depend on the value.
PROXY_LIMIT = 3.0


@dataclass(frozen=True)
class AnchorTerms:
    """Three covariates that are derived from the record, with their `weights` in P(y | u).

    They are whether the patient has any anchor, the proxy, and the product of the two. The proxy
    measures how much the other codes resemble those of patients with an anchor. It is x ·
    `proxy_weights` - `proxy_centre`, bounded smoothly by tanh.
    """

    anchors: tuple[int, ...]
    proxy_weights: Array  # (p,)
    proxy_centre: float
    weights: Array  # (3,)

    @cached_property
    def _projection(self) -> Array:
        is_anchor = np.bincount(self.anchors, minlength=len(self.proxy_weights))
        return np.column_stack([is_anchor, self.proxy_weights])

    def covariates(self, values: Counts) -> Array:
        """Return the three covariates, (n, 3), for rows of transformed counts."""
        total, linear = (values @ self._projection).T
        proxy = PROXY_LIMIT * np.tanh((linear - self.proxy_centre) / PROXY_LIMIT)
        return np.array([total > 0, proxy, (total > 0) * proxy]).T

    def log_odds(self, values: Counts) -> Array:
        return np.asarray(self.covariates(values) @ self.weights)

    def mean_slopes(self, values: Counts) -> Array:
        """Return the change in log-odds per unit of each code, (p,), averaged over these rows."""
        anchored, proxy, _ = self.covariates(values).T
        jump, slope, extra_slope = self.weights
        steepness = (slope + extra_slope * anchored) * (1 - (proxy / PROXY_LIMIT) ** 2)
        is_anchor = self._projection[:, 0]
        jumps = anchored @ (jump + extra_slope * proxy) / max((values @ is_anchor).sum(), 1)
        return np.asarray(steepness.mean() * self.proxy_weights + jumps * is_anchor)
