"""What the labels are regressed on, and the prior that each weight gets. No label is read here."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.anchored_model import AnchoredLatentModel
from model_core.classifier.priors import PRIORS, Normal, Scales
from model_core.datatypes import Array
from model_core.kernel.gibbs import NO_GROUP, GibbsPrior
from model_core.latent.latent_model import Inference
from model_core.latent.transforms import code_weights
from model_core.scoring.anchor_terms import AnchorTerms

MAX_CODES = 2000
_SD_OF_A_RARE_CODE = 0.12  # about 1.5% of patients have it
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


@dataclass(frozen=True)
class RegressionPrior:
    """`intercepts` are the predictors that split the patients into groups: each row has one.

    An intercept's standard deviation is that of its group's mean log-odds.
    """

    weights: GibbsPrior
    intercepts: list[int]


class Predictors:
    """In order: (1, u), the principal axes of m, the parts of the anchor score, and the codes.

    The parts are an intercept for patients without an anchor, the three anchor terms, the
    covariates' part, the anchors' count, and each anchor.
    """

    def __init__(
        self, latent: AnchoredLatentModel, score: AnchorScore | None, reference: Inference
    ) -> None:
        self._data, self._score = latent.data, score
        self._terms = None if score is None else score.terms
        means = reference.shifts
        variances, axes = np.linalg.eigh(means.T @ means / len(means))
        self._variances = np.maximum(variances[::-1], 1e-6 * variances[-1] + 1e-12)
        self._axes = axes[:, ::-1] / np.sqrt(self._variances)
        sds = self._data.sds * self._data.allows_class_effect
        codes = np.argsort(-sds, kind="stable")[:MAX_CODES]
        self._codes = np.sort(codes[sds[codes] > 1e-6])
        self._code_weights = code_weights(sds[self._codes])
        self._first_part = self._data.design.shape[1] + len(self._variances)
        self._anchor_counts = self._combinations_of_anchors()

    def _combinations_of_anchors(self) -> sparse.csr_array:
        """The anchors' count and each anchor, as columns of weights on x."""
        if self._score is None or self._terms is None:
            return sparse.csr_array((len(self._data.sds), 0))
        each = sparse.diags_array(self._score.count, format="csc")[:, list(self._terms.anchors)]
        return sparse.hstack([sparse.csc_array(self._score.count[:, None]), each], format="csr")

    def of(self, rows: Array, inferred: Inference) -> Rows:
        values, general = self._data.values[rows], [inferred.design, inferred.shifts @ self._axes]
        if self._score is not None and self._terms is not None:
            general += [
                ~self._score.anchored[rows],
                self._terms.covariates(values),
                inferred.design @ self._score.covariate_part,
                (values @ self._anchor_counts).toarray(),
            ]
        codes = values[:, self._codes] @ sparse.diags_array(self._code_weights)
        return Rows(np.column_stack(general), codes)

    def weights_on_counts(self, weights: Array) -> Array:
        """What weights on the predictors come to on x itself, (p,)."""
        general, on_codes = np.split(weights, [len(weights) - len(self._codes)])
        on_counts = self._anchor_counts @ general[len(general) - self._anchor_counts.shape[1] :]
        on_counts[self._codes] += self._code_weights * on_codes
        return np.asarray(on_counts)

    def anchor_terms(self, weights: Array) -> AnchorTerms | None:
        """The model's terms for weights on the predictors. Its own intercept takes the rest."""
        if self._terms is None:
            return None
        without, with_anchor, *slopes = weights[self._first_part : self._first_part + 4]
        return replace(self._terms, weights=np.array([with_anchor - without, *slopes]))

    def prior(self, trusting: bool) -> RegressionPrior:
        """One that trusts the anchors, or one that treats them as ordinary codes."""
        scales = PRIORS.trusting if trusting else PRIORS.open_minded
        parts = [
            _prior(1, sd=0.0 if trusting else PRIORS.intercept),
            _prior(self._data.design.shape[1] - 1, sd=scales.covariates),
            self._latent_prior(scales),
        ]
        parts += [
            _prior(1, **vars(normal)) if trusting else _prior(1) for normal in self._anchor_priors()
        ]
        if len(self._codes):
            parts.append(self._code_prior(scales))
        return RegressionPrior(
            GibbsPrior(*map(np.concatenate, zip(*parts, strict=True))),
            [self._first_part, self._first_part + 1] if trusting else [0],
        )

    def _anchor_priors(self) -> list[Normal]:
        """Centred on the model with no labels."""
        if self._score is None or self._terms is None:
            return []
        intercept, (jump, slope, extra_slope) = self._score.on_design[0], self._terms.weights
        return [
            Normal(intercept + PRIORS.without_anchor.mean, PRIORS.without_anchor.sd),
            Normal(intercept + jump + PRIORS.with_anchor.mean, PRIORS.with_anchor.sd),
            Normal(slope, PRIORS.proxy.sd),
            Normal(extra_slope, PRIORS.proxy_if_anchored.sd),
            PRIORS.covariate_part,
            PRIORS.anchor_count,
            *[PRIORS.each_anchor] * len(self._terms.anchors),
        ]

    def _latent_prior(self, scales: Scales) -> GibbsPrior:
        """Any axis may be strong, the first few most likely. That averages over ranks."""
        return _prior(
            len(self._variances),
            sd=scales.latent * np.sqrt(self._variances / self._variances.sum()),
            group=_LATENT_GROUP,
            strong_odds=scales.strong_axis / np.arange(1, len(self._variances) + 1) ** 2,
            strong_sd=scales.strong_size,
        )

    def _code_prior(self, scales: Scales) -> GibbsPrior:
        """Every code has a small weight. A few are strong, and then probably positive.

        More is expected of a code the more it varies, and the more it goes with the anchors.
        """
        sds = self._data.sds[self._codes]
        spreads = sds * self._code_weights
        promise = np.ones(len(sds))
        if self._terms is not None and self._terms.proxy_weights[self._codes].any():
            kinship = (self._terms.proxy_weights[self._codes] / self._code_weights) ** 2
            promise += scales.lean * kinship / np.average(kinship, weights=spreads**2)
            promise /= np.average(promise, weights=spreads**2)
        # A strong code moves the log-odds by about `strong_size` for each standard deviation.
        strong = scales.strong_size / (spreads + 0.03)
        # A rare code may well be strong, unless it is too rare for a hundred charts to show that.
        chances = promise * sds * np.minimum(sds / _SD_OF_A_RARE_CODE, 1)
        return _prior(
            len(sds),
            sd=scales.codes * np.sqrt(promise) / max(float(np.linalg.norm(spreads)), 0.03),
            group=_CODE_GROUP,
            strong_odds=np.minimum(scales.strong_codes * chances / chances.sum(), 0.25),
            strong_mean=0.6 * strong,
            strong_sd=0.5 * strong,
        )


def _prior(count: int, **fields: Any) -> GibbsPrior:
    plain = dict.fromkeys(GibbsPrior._fields, 0.0) | {"group": NO_GROUP}
    return GibbsPrior(**{name: np.full(count, value) for name, value in (plain | fields).items()})
