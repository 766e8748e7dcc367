"""Fit the latent factor model without y to every row. This is where unlabelled rows help.

The fit uses no label and no anchor, so all folds and all phenotypes of a cohort can share it.
"""

from dataclasses import dataclass, replace

import numpy as np

from model_core.datatypes import UNLABELLED, Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.latent import basis as bases
from model_core.latent.backends import FitRunner
from model_core.latent.e_step import EStepProblem, Shard
from model_core.latent.em import EM, EmTrace, flat_start
from model_core.latent.input_transforms import TransformedData, code_weights, transform_counts
from model_core.latent.label_free_fit import LabelFreeFit
from model_core.latent.rare_code_pooling import match_moments, pool_codes
from model_core.scoring import variational_approximation
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior import posterior
from model_core.validation.folds import sample_rows

COHORT_DIRECTIONS = 21
EMBEDDING_DIRECTIONS = 12
POOLS = 256
# The exponent that gives rare codes more weight, because their counts are more informative about
# their log rates. A value of 2 would standardise the codes.
_RARE_CODE_EMPHASIS = 1.5
_BASIS_ROWS = 50_000
_PILOT_ROWS = 1500
_TOLERANCE = 2e-3
_MAX_STEPS = 200


@dataclass(frozen=True)
class Inference:
    """The design (1, u), posterior means m (`shifts`) and solutions of some rows, without y."""

    design: Array
    shifts: Array
    solved: variational_approximation.Posterior

    @property
    def latent(self) -> Array:
        """The columns (1, u, m)."""
        return np.hstack([self.design, self.shifts])


@dataclass(frozen=True)
class LatentModel:
    """The fitted model without y, with the data that it was fitted to."""

    data: TransformedData
    model: FittedModel
    converged: bool

    def infer(self, rows: Array, model: FittedModel | None = None) -> Inference:
        """Solve the variational problems of these rows, under this model or under `model`."""
        model = model or self.model
        design, totals = self.data.design[rows], model.loadings.project(self.data.values[rows])
        priors = model.theta.control_means(design)[None]
        solved = posterior(model.loadings, model.constants, totals, priors, 0.005)
        return Inference(design, solved.means[0] - priors[0], solved)


def reuse_latent_model(fit: LabelFreeFit, cohort: CohortArrays, options: FitOptions) -> LatentModel:
    data = transform_counts(cohort, options, like=fit.model)
    return LatentModel(replace(data, overlaps=fit.overlaps), fit.model, fit.converged)


def fit_latent_model(data: TransformedData, options: FitOptions, runner: FitRunner) -> LatentModel:
    runner.progress("basis", 0.02)
    loadings = _loadings(data, options)
    unlabelled = np.full(len(data.design), UNLABELLED)
    all_rows = Shard.of(data.values, loadings, data.design, unlabelled)
    trace = _fit_in_stages(loadings, all_rows, options, runner)
    model = FittedModel(loadings, trace.theta, data.count_transform, data.scale)
    return LatentModel(data, model, trace.converged)


def _fit_in_stages(
    loadings: Loadings, all_rows: Shard, options: FitOptions, runner: FitRunner
) -> EmTrace:
    """Fit to samples that grow tenfold, so that only a few passes need all of the rows."""
    n_rows = len(all_rows.design)
    bound = options.coefficient_bound(loadings.basis, all_rows.design)
    sizes = [n_rows]
    while sizes[0] > 2 * _PILOT_ROWS:
        sizes.insert(0, max(sizes[0] // 10, _PILOT_ROWS))
    theta = flat_start(loadings.basis, all_rows.design.shape[1])
    for stage, size in enumerate(sizes):

        def on_step(done: float, stage: int = stage) -> None:
            runner.progress(
                "fitting without labels", 0.05 + 0.5 * (stage + done**0.25) / len(sizes)
            )

        rows = sample_rows(np.arange(n_rows), size, options.seed)
        em = EM(EStepProblem(loadings, mixture=False), all_rows.take(rows), runner.backend, bound)
        # A later stage starts close to its optimum, so it needs no acceleration.
        tolerance = _TOLERANCE * (5 if stage else 1)
        trace = em.run(theta, _MAX_STEPS, tolerance, accelerate=not stage, on_step=on_step)
        theta = trace.theta
    return trace


def _loadings(data: TransformedData, options: FitOptions) -> Loadings:
    totals, rare = data.values.sum(axis=0), ~data.common
    if rare.any():
        totals[rare] = totals[rare].mean()
    offset = log_mean_counts(totals, len(data.design))
    if options.basis is not None:
        return options.loadings(options.basis, offset * (data.count_transform != "none"))
    basis = _basis(data, options)
    max_rows = max(POOLS, 4 * basis.shape[1]) if options.pooling else len(basis) + 1
    rows, pools = pool_codes(basis, totals, max_rows, options.seed)
    # K_M bounds only the pooled rows, so under it each code must use its pool's row.
    if options.k_m is not None or np.bincount(pools)[1:].max() == 1:
        return options.loadings(rows, offset, pools)
    rows = match_moments(rows, pools, basis, np.exp(offset))
    return replace(options.loadings(rows, offset, pools), own_rows=basis)


def log_mean_counts(totals: Array, n_rows: int) -> Array:
    return np.asarray(np.log((totals + 0.5) / n_rows))


def _basis(data: TransformedData, options: FitOptions) -> Array:
    n_codes, embeddings = len(data.sds), options.embeddings
    default_rank = COHORT_DIRECTIONS if embeddings is None else 2 * EMBEDDING_DIRECTIONS + 1
    rank = min(options.rank or default_rank, n_codes)
    blocks = [] if embeddings is None else [bases.embedding_directions(embeddings, rank // 2)]
    sample = data.values[sample_rows(np.arange(len(data.design)), _BASIS_ROWS, options.seed)]
    weights = code_weights(data.sds) ** _RARE_CODE_EMPHASIS * data.common
    blocks.append(bases.principal_directions(sample, rank, weights))
    return bases.orthonormalise(*blocks)[:, :rank]
