"""What the labels are regressed on, and the prior that each weight gets. No label is read here."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from model_core.fitting.guarded.anchor_score import AnchorScore
from model_core.fitting.guarded.background import Background, Inference
from model_core.fitting.guarded.priors import PRIORS, Scales
from model_core.fitting.guarded.taming import code_weights
from model_core.model.kernel.gibbs import NO_GROUP, Prior
from model_core.records import Array

MAX_CODES = 2000
_LATENT_GROUP, _CODE_GROUP = 0, 1


@dataclass(frozen=True)
class Rows:
    """Some rows' predictors: the few `general` ones, of which the first is 1, then the codes."""

    general: Array
    codes: sparse.csr_array

    def take(self, rows: Array) -> "Rows":
        return Rows(self.general[rows], self.codes[rows])

    def __matmul__(self, weights: Array) -> Array:
        on_general, on_codes = np.split(weights, [self.general.shape[1]])
        return np.asarray(self.general @ on_general + self.codes @ on_codes)


class Predictors:
    """In order: (1, u), the principal axes of m, the anchor score with its parts, and the codes."""

    def __init__(
        self,
        background: Background,
        score: AnchorScore | None,
        anchors: tuple[int, ...],
        reference: Inference,
    ) -> None:
        self._tamed, self._score = background.tamed, score
        self._anchors = list(anchors)
        means = reference.shifts
        variances, axes = np.linalg.eigh(means.T @ means / len(means))
        self._variances = np.maximum(variances[::-1], 1e-6 * variances[-1] + 1e-12)
        self._axes = axes[:, ::-1] / np.sqrt(self._variances)
        sds = self._tamed.sds * self._tamed.may_act
        codes = np.argsort(-sds, kind="stable")[:MAX_CODES]
        self._codes = np.sort(codes[sds[codes] > 1e-6])
        self._code_weights = code_weights(sds[self._codes])
        self._anchor_terms = self._combinations_of_codes()

    def _combinations_of_codes(self) -> Array:
        """The score, its proxy and each anchor, as columns of weights on x."""
        if self._score is None:
            return np.empty((len(self._tamed.sds), 0))
        each = np.zeros((len(self._tamed.sds), len(self._anchors)))
        sds = np.maximum(self._tamed.sds[self._anchors], PRIORS.least_sd)
        each[self._anchors, np.arange(len(sds))] = 1 / sds
        return np.column_stack([self._score.on_codes, self._score.proxy, each])

    def of(self, rows: Array, inferred: Inference) -> Rows:
        values = self._tamed.values[rows]
        anchor_terms = values @ self._anchor_terms
        if self._score is not None:
            anchor_terms[:, 0] = self._score.values[rows]
        general = np.hstack([inferred.design, inferred.shifts @ self._axes, anchor_terms])
        return Rows(general, values[:, self._codes] @ sparse.diags_array(self._code_weights))

    def weights_on_counts(self, weights: Array) -> Array:
        """What weights on the predictors come to on x itself, (p,)."""
        first = self._tamed.design.shape[1] + len(self._variances)
        _, on_terms, on_codes = np.split(weights, [first, first + self._anchor_terms.shape[1]])
        on_counts = self._anchor_terms @ on_terms
        on_counts[self._codes] += self._code_weights * on_codes
        return np.asarray(on_counts)

    def prior(self, scales: Scales) -> Prior:
        parts = [
            _prior(1, sd=PRIORS.intercept),
            _prior(self._tamed.design.shape[1] - 1, sd=scales.covariates),
            self._latent_prior(scales),
        ]
        if self._score is not None:
            parts.append(_prior(1, mean=scales.score.mean, sd=scales.score.sd))
            parts.append(_prior(1, sd=scales.proxy))
            parts.append(_prior(len(self._anchors), sd=scales.each_anchor))
        if len(self._codes):
            parts.append(self._code_prior(scales))
        return Prior(*map(np.concatenate, zip(*parts, strict=True)))

    def _latent_prior(self, scales: Scales) -> Prior:
        """Any axis may be strong, the first few most likely. That averages over ranks."""
        return _prior(
            len(self._variances),
            sd=scales.latent * np.sqrt(self._variances / self._variances.sum()),
            group=_LATENT_GROUP,
            strong_odds=scales.strong_axis / np.arange(1, len(self._variances) + 1) ** 2,
            strong_sd=scales.strong_size,
        )

    def _code_prior(self, scales: Scales) -> Prior:
        """Every code has a small weight. A few are strong, and then probably positive.

        More is expected of a code the more it varies, and the more it goes with the anchors.
        """
        sds = self._tamed.sds[self._codes]
        spreads = sds * self._code_weights
        promise = np.ones(len(sds))
        if self._score is not None and self._score.proxy[self._codes].any():
            kinship = (self._score.proxy[self._codes] / self._code_weights) ** 2
            promise += scales.lean * kinship / np.average(kinship, weights=spreads**2)
            promise /= np.average(promise, weights=spreads**2)
        # A typical strong code moves the log-odds by `strong_size` for each standard deviation.
        typical = np.sqrt((spreads**4).sum() / (spreads**2).sum())
        strong = scales.strong_size / np.sqrt((spreads + 0.03) * max(typical, 0.03))
        shares = sds**2 * promise / (sds**2 @ promise)
        return _prior(
            len(sds),
            sd=scales.codes * np.sqrt(promise) / max(float(np.linalg.norm(spreads)), 0.03),
            group=_CODE_GROUP,
            strong_odds=np.minimum(scales.strong_codes * shares, 0.25),
            strong_mean=0.6 * strong,
            strong_sd=0.5 * strong,
        )


def _prior(count: int, **fields: Any) -> Prior:
    plain = dict.fromkeys(Prior._fields, 0.0) | {"group": NO_GROUP}
    return Prior(**{name: np.full(count, value) for name, value in (plain | fields).items()})
