"""The model without y, fitted to every row. This is where unlabelled rows help, and no label
is read here, so every fold of a cross-validation can share it."""

from dataclasses import dataclass

import numpy as np

from model_core.evidence.folds import sample_rows
from model_core.evidence.outcome import Trace
from model_core.fitting import basis as bases
from model_core.fitting.em import EM, flat_start
from model_core.fitting.expectation import Problem, Shard
from model_core.fitting.guarded.pooling import pool_codes
from model_core.fitting.guarded.taming import Tamed, code_weights
from model_core.fitting.shards import Run
from model_core.model import gva
from model_core.model.fitted import Model
from model_core.model.loadings import Loadings
from model_core.model.posterior import posterior
from model_core.options import Options
from model_core.records import UNLABELLED, Array

COHORT_DIRECTIONS = 21
EMBEDDING_DIRECTIONS = 12
POOLS = 256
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
class Background:
    tamed: Tamed
    model: Model
    trace: Trace

    def shard(self, rows: Array, model: Model, labels: Array) -> Shard:
        """These rows, with these labels, as a model with other loadings sees them."""
        return Shard.of(self.tamed.values[rows], model.loadings, self.tamed.design[rows], labels)

    def infer(self, rows: Array, model: Model | None = None) -> Inference:
        model = model or self.model
        design, totals = self.tamed.design[rows], self.tamed.values[rows] @ model.loadings.basis
        priors = model.theta.control_means(design)[None]
        solved = posterior(model.loadings, model.constants, totals, priors, 0.005)
        return Inference(design, solved.means[0] - priors[0], solved)


def fit_background(tamed: Tamed, options: Options, run: Run) -> Background:
    run.progress("basis", 0.02)
    loadings = _loadings(tamed, options)
    unlabelled = np.full(len(tamed.design), UNLABELLED)
    everyone = Shard.of(tamed.values, loadings, tamed.design, unlabelled)
    trace = _fit_in_stages(loadings, everyone, options, run)
    model = Model(loadings, trace.theta, tamed.count_transform, tamed.scale)
    return Background(tamed, model, trace)


def _fit_in_stages(loadings: Loadings, everyone: Shard, options: Options, run: Run) -> Trace:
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
        em = EM(Problem(loadings, mixture=False), everyone.take(rows), run.backend, bound)
        # A later stage starts so near its answer that a plain step or two finishes it.
        tolerance = _TOLERANCE * (5 if stage else 1)
        trace = em.run(theta, _MAX_STEPS, tolerance, accelerate=not stage, on_step=on_step)
        theta = trace.theta
    return trace


def _loadings(tamed: Tamed, options: Options) -> Loadings:
    totals, rare = tamed.values.sum(axis=0), ~tamed.common
    if rare.any():
        totals[rare] = totals[rare].mean()
    offset = np.log((totals + 0.5) / len(tamed.design))
    if options.basis is not None:
        return options.loadings(options.basis, offset * (tamed.count_transform != "none"))
    basis = _basis(tamed, options)
    most_rows = max(POOLS, 4 * basis.shape[1]) if options.pooling else len(basis) + 1
    rows, pools = pool_codes(basis, totals, options.anchors, most_rows, options.seed)
    return options.loadings(rows, offset, pools)


def _basis(tamed: Tamed, options: Options) -> Array:
    n_codes, embeddings = len(tamed.sds), options.embeddings
    wanted = COHORT_DIRECTIONS if embeddings is None else 2 * EMBEDDING_DIRECTIONS + 1
    rank = min(options.rank or len(options.anchors) + wanted, n_codes)
    blocks = [bases.anchor_columns(n_codes, options.anchors)]
    if embeddings is not None:
        blocks.append(bases.embedding_directions(embeddings, (rank - len(options.anchors)) // 2))
    sample = tamed.values[sample_rows(np.arange(len(tamed.design)), _BASIS_ROWS, options.seed)]
    blocks.append(bases.principal_directions(sample, rank, code_weights(tamed.sds) * tamed.common))
    return bases.orthonormalise(*blocks)[:, :rank]
