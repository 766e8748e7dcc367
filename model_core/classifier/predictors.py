"""The predictors of the label regression, and the priors of their weights. No label is read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.anchored_latent_model import AnchoredLatentModel
from model_core.classifier.priors import PRIORS, Normal, PriorScales
from model_core.datatypes import Array
from model_core.kernel.gibbs import NO_GROUP, GibbsPrior
from model_core.latent.input_transforms import code_weights
from model_core.latent.latent_model import Inference
from model_core.scoring.anchor_terms import AnchorTerms

MAX_CODES = 2000
_SD_OF_A_RARE_CODE = 0.12  # about 1.5% of patients have it
_LATENT_GROUP, _CODE_GROUP = 0, 1


@dataclass(frozen=True)
class PredictorRows:
    """The predictors of some rows: a few dense `general` ones, starting with 1, then the codes."""

    general: Array
    codes: sparse.csr_array

    def take(self, rows: Array) -> "PredictorRows":
        return PredictorRows(self.general[rows], self.codes[rows])

    def __matmul__(self, weights: Array) -> Array:
        on_general, on_codes = np.split(weights, [self.general.shape[1]])
        return np.asarray(self.general @ on_general + self.codes @ on_codes)


@dataclass(frozen=True)
class RegressionPrior:
    """The prior of the regression's weights.

    `intercepts` are the indices of indicator predictors that partition the patients into groups. An
    intercept's standard deviation is that of its group's mean log-odds.
    """

    weights: GibbsPrior
    intercepts: list[int]


class Predictors:
    """Builds the predictors and their priors.

    In order, the predictors are (1, u), the principal axes of m, the parts of the anchor score, and
    the codes. The parts of the anchor score are an intercept for patients without an anchor, the
    three anchor terms, the covariates' prediction, the total anchor count, each anchor's count, and
    each graded anchor.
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
        """Return columns of weights on x for the total count, each anchor and each graded one."""
        if self._score is None or self._terms is None:
            return sparse.csr_array((len(self._data.sds), 0))
        count = self._score.count
        columns = [
            sparse.csc_array(count[:, None]),
            sparse.diags_array(count, format="csc")[:, list(self._terms.anchors)],
            sparse.eye_array(len(count), format="csc")[:, list(self._score.graded)],
        ]
        return sparse.hstack(columns, format="csr")

    def of(self, rows: Array, inferred: Inference) -> PredictorRows:
        values, general = self._data.values[rows], [inferred.design, inferred.shifts @ self._axes]
        if self._score is not None and self._terms is not None:
            general += [
                ~self._score.anchored[rows],
                self._terms.covariates(values),
                inferred.design @ self._score.covariate_part,
                (values @ self._anchor_counts).toarray(),
            ]
        codes = values[:, self._codes] @ sparse.diags_array(self._code_weights)
        return PredictorRows(np.column_stack(general), codes)

    def weights_on_counts(self, weights: Array) -> Array:
        """Convert weights on the predictors into the equivalent weights on x, (p,)."""
        general, on_codes = np.split(weights, [len(weights) - len(self._codes)])
        on_counts = self._anchor_counts @ general[len(general) - self._anchor_counts.shape[1] :]
        on_counts[self._codes] += self._code_weights * on_codes
        return np.asarray(on_counts)

    def anchor_terms(self, weights: Array) -> AnchorTerms | None:
        """Convert weights on the predictors into anchor terms.

        The intercept for patients without an anchor is left to the model's own intercept.
        """
        if self._terms is None:
            return None
        without_anchor, with_anchor, *slopes = weights[self._first_part : self._first_part + 4]
        return replace(self._terms, weights=np.array([with_anchor - without_anchor, *slopes]))

    def prior(self, trusting: bool) -> RegressionPrior:
        """Return the prior that trusts the anchors, or the one that treats them as other codes."""
        scales = PRIORS.trusting if trusting else PRIORS.distrusting
        parts = [
            block_prior(1, sd=0.0 if trusting else PRIORS.intercept),
            block_prior(self._data.design.shape[1] - 1, sd=scales.covariates),
            self._latent_prior(scales),
        ]
        parts += [
            block_prior(1, **vars(normal)) if trusting else block_prior(1)
            for normal in self._anchor_priors()
        ]
        if len(self._codes):
            parts.append(self._code_prior(scales))
        intercepts = [self._first_part, self._first_part + 1] if trusting else [0]
        return RegressionPrior(join_priors(*parts), intercepts)

    def _anchor_priors(self) -> list[Normal]:
        """Return priors for the parts of the anchor score, centred on the model with no labels."""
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
            *[PRIORS.graded_anchor] * len(self._score.graded),
        ]

    def _latent_prior(self, scales: PriorScales) -> GibbsPrior:
        """Return the prior of the principal axes.

        Any axis may have a large weight, but the first few are the most likely to. This has the
        effect of averaging over ranks.
        """
        return block_prior(
            len(self._variances),
            sd=scales.latent * np.sqrt(self._variances / self._variances.sum()),
            group=_LATENT_GROUP,
            strong_odds=scales.strong_axis / np.arange(1, len(self._variances) + 1) ** 2,
            strong_sd=scales.strong_size,
        )

    def _code_prior(self, scales: PriorScales) -> GibbsPrior:
        """Return the prior of the codes: most weights are small, and a few are large.

        A large ("strong") weight is probably positive. It is more likely for a code that varies
        more, or that is associated with the anchors.
        """
        sds = self._data.sds[self._codes]
        spreads = sds * self._code_weights
        relevance = np.ones(len(sds))
        if self._terms is not None and self._terms.proxy_weights[self._codes].any():
            association = (self._terms.proxy_weights[self._codes] / self._code_weights) ** 2
            relevance += (
                scales.anchor_association
                * association
                / np.average(association, weights=spreads**2)
            )
            relevance /= np.average(relevance, weights=spreads**2)
        # A strong code moves the log-odds by about `strong_size` for each standard deviation.
        strong = scales.strong_size / (spreads + 0.03)
        # Very rare codes get lower odds, because a hundred charts cannot show their effect.
        relative_odds = relevance * sds * np.minimum(sds / _SD_OF_A_RARE_CODE, 1)
        return block_prior(
            len(sds),
            sd=scales.codes * np.sqrt(relevance) / max(float(np.linalg.norm(spreads)), 0.03),
            group=_CODE_GROUP,
            strong_odds=np.minimum(scales.strong_codes * relative_odds / relative_odds.sum(), 0.25),
            strong_mean=0.6 * strong,
            strong_sd=0.5 * strong,
        )


def join_priors(*parts: GibbsPrior) -> GibbsPrior:
    return GibbsPrior(*map(np.concatenate, zip(*parts, strict=True)))


def block_prior(count: int, **fields: Any) -> GibbsPrior:
    """Return the prior of `count` weights. A field that is not given is zero, or has no group."""
    defaults = dict.fromkeys(GibbsPrior._fields, 0.0) | {"group": NO_GROUP}
    return GibbsPrior(
        **{name: np.full(count, value) for name, value in (defaults | fields).items()}
    )
