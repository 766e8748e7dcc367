"""Fit and score many phenotypes without labels. The anchor of each is one column of the counts.

The weights come from the functions that a single fit uses. Each reads only a sample of the rows,
and the products with the whole matrix are done for a block of phenotypes at once.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from model_core.classifier.anchor_score import AnchorScore, AnchorWeights, anchor_weights, calibrate
from model_core.classifier.anchored_latent_model import AnchoredData, detach_columns, with_anchors
from model_core.classifier.supervised_start import model_without_labels
from model_core.counts import transform
from model_core.datatypes import Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.latent.label_free_fit import LabelFreeFit
from model_core.latent.latent_model import reuse_latent_model
from model_core.parallel import single_threaded_blas
from model_core.scoring.anchor_terms import PROXY_LIMIT
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import FittedModel

_NO_ROWS = np.zeros(0, dtype=int)
_NUMERICAL_ERRORS = (ArithmeticError, ValueError)


@dataclass(frozen=True)
class FirstOrderModels:
    """The anchor scores of k phenotypes, as matrices."""

    anchors: list[int]
    on_anchors: Array  # (k,)
    on_design: Array  # (r + 1, k)
    proxy_weights: Array  # (p, k)
    proxy_centres: Array  # (k,)
    term_weights: Array  # (3, k)

    @classmethod
    def of(cls, scores: Sequence[AnchorWeights]) -> Self:
        terms = [score.terms for score in scores if score.terms]
        anchors = [each.anchors[0] for each in terms]
        return cls(
            anchors,
            np.array([score.on_codes[j] for score, j in zip(scores, anchors, strict=True)]),
            np.column_stack([score.on_design for score in scores]),
            np.column_stack([each.proxy_weights for each in terms]),
            np.array([each.proxy_centre for each in terms]),
            np.column_stack([each.weights for each in terms]),
        )

    def log_odds(self, values: sparse.csr_array, design: Array) -> tuple[Array, int]:
        """Return the log-odds, (k, n), and the number that did not converge, which is zero."""
        totals = values[:, self.anchors].toarray()
        linear = values @ self.proxy_weights - self.proxy_centres
        proxy = PROXY_LIMIT * np.tanh(linear / PROXY_LIMIT)
        jump, slope, extra_slope = self.term_weights
        log_odds = design @ self.on_design + slope * proxy
        cells = np.nonzero(totals)
        k = cells[1]
        log_odds[cells] += (
            self.on_anchors[k] * totals[cells] + jump[k] + extra_slope[k] * proxy[cells]
        )
        return np.ascontiguousarray(log_odds.T), 0


@dataclass(frozen=True)
class ExactModels:
    models: list[FittedModel]

    def log_odds(self, values: sparse.csr_array, design: Array) -> tuple[Array, int]:
        """Return the log-odds, (k, n), and the number that did not converge."""
        log_odds, unconverged = np.empty((len(self.models), len(design))), 0
        for k, model in enumerate(self.models):
            solved, log_odds[k] = _without_caches(model).solve(values, design)
            unconverged += int((~solved.converged).sum())
        return log_odds, unconverged


def _without_caches(model: FittedModel) -> FittedModel:
    """Copy a model. The arrays that scoring caches would take gigabytes for a thousand models."""
    terms = model.anchor_terms and replace(model.anchor_terms)
    return replace(model, loadings=replace(model.loadings), anchor_terms=terms)


@dataclass(frozen=True)
class PhenomeScorer:
    count_transform: str
    scale: CovariateScale
    blocks: Sequence[FirstOrderModels | ExactModels]

    def log_odds(self, counts: sparse.csr_array, covariates: Array) -> tuple[Array, int]:
        """Score the rows for the phenotypes of every block, in order."""
        inputs = transform(self.count_transform, counts), self.scale.design(covariates)
        with single_threaded_blas():
            parts = [block.log_odds(*inputs) for block in self.blocks]
        return np.vstack([log_odds for log_odds, _ in parts]), sum(count for _, count in parts)


class PhenomeFitter:
    """A cohort that has been transformed once. `options` has no anchors."""

    def __init__(self, cohort: CohortArrays, options: FitOptions, label_free: LabelFreeFit) -> None:
        self._shared, self._options = reuse_latent_model(label_free, cohort, options), options
        self.data = with_anchors(self._shared.data, cohort, options)
        self._column_totals = self.data.values.sum(axis=0)

    def anchor_scores(self, columns: Sequence[int]) -> dict[int, AnchorScore]:
        """Return the score for each column, leaving out any whose fit fails numerically."""
        totals = dict(zip(columns, self.data.values[:, list(columns)].T.toarray("C"), strict=True))
        weights, scores = {}, {}
        for column in columns:
            with suppress(*_NUMERICAL_ERRORS):
                weights[column] = anchor_weights(*self._inputs(column), totals[column], _NO_ROWS)
        if not weights:
            return {}
        models = FirstOrderModels.of(list(weights.values()))
        uncalibrated = models.log_odds(self.data.values, self.data.design)[0]
        for column, log_odds in zip(weights, uncalibrated, strict=True):
            with suppress(*_NUMERICAL_ERRORS):
                scores[column] = calibrate(
                    weights[column], log_odds, totals[column] > 0, self._options, _NO_ROWS
                )
        return scores

    def exact_model(self, column: int, score: AnchorScore) -> FittedModel | None:
        """Return the ordinary model without labels, or None if its fit fails numerically."""
        data, options = self._inputs(column)
        latent = detach_columns(self._shared, data, [column], self._column_totals[[column]])
        with suppress(*_NUMERICAL_ERRORS):
            return _without_caches(model_without_labels(latent, score, options))
        return None

    def _inputs(self, column: int) -> tuple[AnchoredData, FitOptions]:
        allows_class_effect = self.data.allows_class_effect.copy()
        allows_class_effect[column] = True
        return (
            replace(self.data, allows_class_effect=allows_class_effect),
            replace(self._options, anchors=(column,), anchor_columns=(column,)),
        )
