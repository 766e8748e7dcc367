"""The `paper` method: a supervised start, then EM-GVA on every row, as published."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from model_core.classifier.fit_result import FitResult, OutOfFold
from model_core.counts import transform
from model_core.datatypes import UNLABELLED, Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.latent import basis as bases
from model_core.latent.backends import FitRunner
from model_core.latent.e_step import EStepProblem, Shard
from model_core.latent.em import EM, EmTrace, flat_start
from model_core.sampling.design_detection import find_design
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import FittedModel
from model_core.validation.folds import (
    MAX_VALIDATED_ROWS,
    make_folds,
    sample_labelled,
    with_unlabelled,
)

DEFAULT_RANK = 20
_TOLERANCE = 1e-5
_MAX_SUPERVISED_STEPS = 500


def fit_paper(cohort: CohortArrays, options: FitOptions, runner: FitRunner) -> FitResult:
    basis = _basis(cohort, options)
    scale = CovariateScale.of(cohort.covariates, options.basis is None, cohort.groups)
    problem = EStepProblem(options.loadings(basis, np.zeros(len(basis))), mixture=True)
    all_rows = Shard.of(
        cohort.counts, problem.loadings, scale.design(cohort.covariates), cohort.labels
    )
    bound = options.coefficient_bound(basis, all_rows.design)
    progress_share = 0.3 if options.cross_validate else 0.9

    def em(shard: Shard, mixture: bool = True) -> EM:
        return EM(replace(problem, mixture=mixture), shard, runner.backend, bound)

    runner.progress("supervised start", 0.05)
    start = _starting_fit(em, all_rows, basis, options.seed)
    trace = em(all_rows).run(
        start.theta,
        options.max_em_steps,
        _TOLERANCE,
        on_step=lambda done: runner.progress("EM", 0.05 + progress_share * done),
    )
    model = FittedModel(problem.loadings, trace.theta, "none", scale)
    design, out_of_fold = None, None
    if len(cohort.labelled):
        design = find_design(cohort, options.anchors, options.prevalence)
        if options.cross_validate:
            out_of_fold = _cross_validate(
                em, cohort, design.strata, all_rows, model, options, runner
            )
    stopped = "the objective stopped rising" if trace.converged else "it reached max_em_steps"
    unconverged = [] if start.converged else ["the supervised start"]
    return FitResult(model, trace, stopped, out_of_fold, design, unconverged)


def _basis(cohort: CohortArrays, options: FitOptions) -> Array:
    """Return the caller's V, or build one from the anchors and singular vectors.

    A V that is built here is scaled so that √(q/p) V is orthonormal.
    """
    if options.basis is not None:
        return options.basis
    n_codes = cohort.counts.shape[1]
    count = DEFAULT_RANK if options.rank is None else options.rank - len(options.anchors)
    if options.embeddings is None:
        logs = transform("log2", cohort.counts)
        directions = bases.principal_directions(logs, count, np.ones(n_codes))
    else:
        directions = bases.embedding_directions(options.embeddings, count)
    anchor_directions = np.zeros((n_codes, len(options.anchors)))
    anchor_directions[list(options.anchors), np.arange(len(options.anchors))] = 1
    basis = bases.orthonormalise(anchor_directions, directions)
    return basis * np.sqrt(n_codes / basis.shape[1])


def _starting_fit(em: Callable[..., EM], all_rows: Shard, basis: Array, seed: int) -> EmTrace:
    """Fit the supervised estimator. With no labels, fit the model without y and draw B_Y."""
    flat = flat_start(basis, all_rows.design.shape[1])
    labelled = all_rows.labels != UNLABELLED
    fitter = em(all_rows.take(labelled)) if labelled.any() else em(all_rows, mixture=False)
    trace = fitter.run(flat, _MAX_SUPERVISED_STEPS, _TOLERANCE, accelerate=True)
    if labelled.any():
        return trace
    rank = basis.shape[1]
    direction = np.random.default_rng(seed).standard_normal(rank) / np.sqrt(rank)
    effect = np.linalg.cholesky(trace.theta.Lambda) @ direction
    return replace(trace, theta=trace.theta.with_class_effect(effect))


def _cross_validate(
    em: Callable[..., EM],
    cohort: CohortArrays,
    strata: Array,
    all_rows: Shard,
    model: FittedModel,
    options: FitOptions,
    runner: FitRunner,
) -> OutOfFold | None:
    rows = sample_labelled(cohort.labels, MAX_VALIDATED_ROWS, options.seed)
    folds = make_folds(cohort.labels[rows], cohort.groups[rows], options.seed, strata=strata[rows])
    if folds is None:
        return None
    sample = all_rows.take(with_unlabelled(cohort, rows, MAX_VALIDATED_ROWS, options.seed))
    by_steps = {steps: np.empty(len(rows)) for steps in (0, options.max_em_steps)}
    for fold in range(folds.max() + 1):
        runner.progress("cross-validation", 0.35 + 0.6 * fold / (folds.max() + 1))
        held_out = np.flatnonzero(folds == fold)
        training = sample.hide_labels(held_out)
        start = _starting_fit(em, training, model.loadings.basis, options.seed).theta
        final = em(training).run(start, options.max_em_steps, _TOLERANCE).theta
        for steps, theta in {0: start, options.max_em_steps: final}.items():
            by_steps[steps][held_out] = replace(model, theta=theta).solve(
                cohort.counts[rows[held_out]], sample.design[held_out]
            )[1]
    return OutOfFold(rows, folds, by_steps[options.max_em_steps], by_steps)
