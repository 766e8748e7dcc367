"""The model without y, fitted to every row. This is where unlabelled rows help, and no label
is read here, so every fold of a cross-validation can share it."""

from dataclasses import dataclass, replace

import numpy as np

from model_core.counts import column_sds, dense, transform
from model_core.evidence.folds import sample_rows
from model_core.evidence.outcome import Trace
from model_core.fitting import basis as bases
from model_core.fitting.em import EM, flat_start
from model_core.fitting.expectation import Problem, Shard
from model_core.fitting.shards import Run
from model_core.model import gva
from model_core.model.fitted import CovariateScale, Model
from model_core.model.posterior import posterior
from model_core.options import Options
from model_core.records import Array, Cohort, Counts

COHORT_DIRECTIONS = 20
EMBEDDING_DIRECTIONS = 12
_POISSON_DISPERSION = 1.5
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
    """`values` are the transformed counts. `spare_column`: V may gain one from the labels."""

    model: Model
    values: Counts
    everyone: Shard
    spare_column: bool
    trace: Trace

    def shard(self, rows: Array, model: Model) -> Shard:
        """These rows as a model with another basis sees them."""
        return replace(self.everyone.take(rows), totals=self.values[rows] @ model.loadings.basis)

    def infer(self, rows: Array, model: Model | None = None) -> Inference:
        model = model or self.model
        shard = self.shard(rows, model)
        priors = model.theta.control_means(shard.design)[None]
        solved = posterior(model.loadings, model.constants, shard.totals, priors, 0.005)
        return Inference(shard.design, solved.means[0] - priors[0], solved)


def code_weights(sds: Array) -> Array:
    """Halfway to standardising: common codes do not drown rare ones, nor rare ones add noise."""
    return np.asarray((sds + 0.03) ** -0.5)


def fit_background(cohort: Cohort, options: Options, run: Run) -> Background:
    run.progress("basis", 0.02)
    n_rows, n_codes = cohort.counts.shape
    count_transform = _choose_transform(cohort.counts, options)
    values = transform(count_transform, cohort.counts)
    basis, spare_column = _basis(values, options)
    offset = np.log((values.sum(axis=0) + 0.5) / n_rows)
    loadings = options.loadings(basis, np.zeros(n_codes) if count_transform == "none" else offset)
    scale = CovariateScale.of(cohort.covariates, standardise=True)
    everyone = Shard(values @ basis, scale.design(cohort.covariates), cohort.labels)
    bound = options.coefficient_bound(basis, everyone.design)

    # Each stage starts from the fit to a tenth of its rows, so few passes cover them all.
    sizes = [n_rows]
    while sizes[0] > 2 * _PILOT_ROWS:
        sizes.insert(0, max(sizes[0] // 10, _PILOT_ROWS))
    theta = flat_start(basis, everyone.design.shape[1])
    for stage, size in enumerate(sizes):

        def on_step(done: float, stage: int = stage) -> None:
            run.progress("fitting without labels", 0.05 + 0.5 * (stage + done**0.25) / len(sizes))

        rows = sample_rows(np.arange(n_rows), size, options.seed)
        em = EM(Problem(loadings, mixture=False), everyone.take(rows), run.backend, bound)
        # A large stage starts so near its answer that a plain step or two finishes it.
        accelerate = size < 30 * _PILOT_ROWS
        trace = em.run(theta, _MAX_STEPS, _TOLERANCE, accelerate=accelerate, on_step=on_step)
        theta = trace.theta
    model = Model(loadings, theta, count_transform, scale)
    return Background(model, values, everyone, spare_column, trace)


def _choose_transform(counts: Counts, options: Options) -> str:
    """Raw counts if a given basis explains them as Poisson; otherwise tame the large ones."""
    if options.basis is not None:
        rows = sample_rows(np.arange(counts.shape[0]), 300, options.seed)
        if _dispersion(dense(counts[rows]), options.basis) < _POISSON_DISPERSION:
            return "none"
    entries = counts if isinstance(counts, np.ndarray) else counts.data
    # Where a code is usually recorded once or twice, repeats say little more than the first did.
    mostly_few = 2 * np.count_nonzero(entries > 2) < np.count_nonzero(entries)
    return "loglog2" if mostly_few else "log2"


def _dispersion(counts: Array, basis: Array) -> float:
    """Pearson's statistic under a vague prior, over its Poisson value; small rates count little."""
    vague = 10 * flat_start(basis, 1).Lambda
    constants = gva.Loadings(basis, np.zeros(len(basis))).constants(vague)
    solved = gva.solve(constants, counts @ basis, np.zeros((1, len(counts), basis.shape[1])), 0.02)
    rates = gva.expected_counts(constants, solved.means[0], solved.covariances[0])
    return float(((counts - rates) ** 2 / (rates + 1)).sum() / (rates / (rates + 1)).sum())


def _basis(values: Counts, options: Options) -> tuple[Array, bool]:
    if options.basis is not None:
        return options.basis, False
    n_codes, embeddings = values.shape[1], options.embeddings
    wanted = COHORT_DIRECTIONS if embeddings is None else 2 * EMBEDDING_DIRECTIONS
    rank = min(options.rank or len(options.anchors) + wanted + 1, n_codes)
    spare_column = rank > max(len(options.anchors), 1)
    free = rank - spare_column - len(options.anchors)
    blocks = [bases.anchor_columns(n_codes, options.anchors)]
    if embeddings is not None:
        blocks.append(bases.embedding_directions(embeddings, free // 2))
    weights = code_weights(column_sds(values))
    blocks.append(bases.principal_directions(values, rank, weights))
    return bases.orthonormalise(*blocks)[:, : rank - spare_column], spare_column
