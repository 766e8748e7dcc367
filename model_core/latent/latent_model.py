"""The model without y, fitted to every row. This is where unlabelled rows help.

It reads no label and no anchor, so every fold and every phenotype of a cohort can share it.
"""

from dataclasses import dataclass, replace

import numpy as np

from model_core.datatypes import UNLABELLED, Array
from model_core.inputs.options import FitOptions
from model_core.latent import basis as bases
from model_core.latent.backends import FitRunner
from model_core.latent.e_step import EStepProblem, Shard
from model_core.latent.em import EM, EmTrace, flat_start
from model_core.latent.pooling import match_moments, pool_codes
from model_core.latent.transforms import TransformedData, code_weights
from model_core.scoring import gva
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior import posterior
from model_core.validation.folds import sample_rows

COHORT_DIRECTIONS = 21
EMBEDDING_DIRECTIONS = 12
POOLS = 256
# A count says more about its log rate the rarer the code is. At 2, codes would be standardised.
_RARE_CODE_EMPHASIS = 1.5
_BASIS_ROWS = 50_000
_PILOT_ROWS = 1500
_TOLERANCE = 2e-3
_MAX_STEPS = 200


@dataclass(frozen=True)
class Inference:
    """Some rows' design (1, u), posterior means m, and whole solutions under a model without y."""

    design: Array
    shifts: Array
    solved: gva.Posterior

    @property
    def latent(self) -> Array:
        """(1, u, m)"""
        return np.hstack([self.design, self.shifts])


@dataclass(frozen=True)
class LatentModel:
    tamed: TransformedData
    model: FittedModel
    trace: EmTrace

    def shard(self, rows: Array, model: FittedModel, labels: Array) -> Shard:
        """These rows, with these labels, as a model with other loadings sees them."""
        values = self.tamed.values[rows]
        shard = Shard.of(values, model.loadings, self.tamed.design[rows], labels)
        return replace(shard, prior_offsets=model.prior_offsets(values))

    def for_phenotype(self, tamed: TransformedData, options: FitOptions) -> "LatentModel":
        """With the anchors taken off the factors, so that their counts act directly.

        For the other codes this is the marginal of the fitted model, so nothing is refitted.
        """
        offset, columns = self.model.loadings.offset.copy(), list(options.anchor_columns)
        offset[columns] = _log_means(tamed.values.sum(axis=0)[columns], len(tamed.design))
        loadings = replace(self.model.loadings.without(columns), offset=offset)
        return LatentModel(tamed, replace(self.model, loadings=loadings), self.trace)

    def infer(self, rows: Array, model: FittedModel | None = None) -> Inference:
        model = model or self.model
        design, totals = self.tamed.design[rows], self.tamed.values[rows] @ model.loadings.basis
        priors = model.theta.control_means(design)[None]
        solved = posterior(model.loadings, model.constants, totals, priors, 0.005)
        return Inference(design, solved.means[0] - priors[0], solved)


def fit_latent_model(tamed: TransformedData, options: FitOptions, run: FitRunner) -> LatentModel:
    run.progress("basis", 0.02)
    loadings = _loadings(tamed, options)
    unlabelled = np.full(len(tamed.design), UNLABELLED)
    everyone = Shard.of(tamed.values, loadings, tamed.design, unlabelled)
    trace = _fit_in_stages(loadings, everyone, options, run)
    model = FittedModel(loadings, trace.theta, tamed.count_transform, tamed.scale)
    return LatentModel(tamed, model, trace)


def _fit_in_stages(
    loadings: Loadings, everyone: Shard, options: FitOptions, run: FitRunner
) -> EmTrace:
    """Each stage starts from the fit to a tenth of its rows, so few passes cover them all."""
    n_rows = len(everyone.design)
    bound = options.coefficient_bound(loadings.basis, everyone.design)
    sizes = [n_rows]
    while sizes[0] > 2 * _PILOT_ROWS:
        sizes.insert(0, max(sizes[0] // 10, _PILOT_ROWS))
    theta = flat_start(loadings.basis, everyone.design.shape[1])
    for stage, size in enumerate(sizes):

        def on_step(done: float, stage: int = stage) -> None:
            run.progress("fitting without labels", 0.05 + 0.5 * (stage + done**0.25) / len(sizes))

        rows = sample_rows(np.arange(n_rows), size, options.seed)
        em = EM(EStepProblem(loadings, mixture=False), everyone.take(rows), run.backend, bound)
        # A later stage starts so near its answer that a plain step or two finishes it.
        tolerance = _TOLERANCE * (5 if stage else 1)
        trace = em.run(theta, _MAX_STEPS, tolerance, accelerate=not stage, on_step=on_step)
        theta = trace.theta
    return trace


def _loadings(tamed: TransformedData, options: FitOptions) -> Loadings:
    totals, rare = tamed.values.sum(axis=0), ~tamed.common
    if rare.any():
        totals[rare] = totals[rare].mean()
    offset = _log_means(totals, len(tamed.design))
    if options.basis is not None:
        return options.loadings(options.basis, offset * (tamed.count_transform != "none"))
    basis = _basis(tamed, options)
    most_rows = max(POOLS, 4 * basis.shape[1]) if options.pooling else len(basis) + 1
    rows, pools = pool_codes(basis, totals, most_rows, options.seed)
    # K_M bounds the rows that the solver sees, so under it no code may have another one.
    if options.k_m is not None or np.bincount(pools)[1:].max() == 1:
        return options.loadings(rows, offset, pools)
    rows = match_moments(rows, pools, basis, np.exp(offset))
    return replace(options.loadings(rows, offset, pools), own_rows=basis)


def _log_means(totals: Array, n_rows: int) -> Array:
    return np.asarray(np.log((totals + 0.5) / n_rows))


def _basis(tamed: TransformedData, options: FitOptions) -> Array:
    n_codes, embeddings = len(tamed.sds), options.embeddings
    wanted = COHORT_DIRECTIONS if embeddings is None else 2 * EMBEDDING_DIRECTIONS + 1
    rank = min(options.rank or wanted, n_codes)
    blocks = [] if embeddings is None else [bases.embedding_directions(embeddings, rank // 2)]
    sample = tamed.values[sample_rows(np.arange(len(tamed.design)), _BASIS_ROWS, options.seed)]
    weights = code_weights(tamed.sds) ** _RARE_CODE_EMPHASIS * tamed.common
    blocks.append(bases.principal_directions(sample, rank, weights))
    return bases.orthonormalise(*blocks)[:, :rank]
