"""The `guarded` method."""

from dataclasses import replace

import numpy as np

from model_core import basis as bases
from model_core.counts import transform
from model_core.em import EM, flat_start
from model_core.expectation import Problem, Shard, class_priors, posterior
from model_core.logistic import fit_logistic
from model_core.model import CovariateScale, Model
from model_core.records import Array
from model_core.training import Cohort, Fit, Options, OutOfFold, Run
from model_core.validation import make_folds


def fit_guarded(cohort: Cohort, options: Options, run: Run) -> Fit:
    n, p = cohort.counts.shape
    blocks = [bases.anchor_columns(p, options.anchors)]
    if options.embeddings is not None:
        blocks.append(bases.embedding_directions(options.embeddings, 12))
    count = 12 if options.rank is None else options.rank - len(options.anchors)
    basis = bases.orthonormalise(*blocks, bases.principal_directions(cohort.counts, count))
    values = transform("log2", cohort.counts)
    loadings = options.loadings(basis, np.log((values.sum(axis=0) + 0.5) / n))
    scale = CovariateScale.of(cohort.covariates, True)
    everyone = Shard(values @ basis, scale.design(cohort.covariates), cohort.labels)
    trace = EM(Problem(loadings, False), everyone, run.backend).run(
        flat_start(basis, everyone.design.shape[1]),
        60,
        2e-3,
        accelerate=True,
        on_step=lambda done: run.progress("fitting without labels", 0.8 * done),
    )
    rows = cohort.labelled
    shard, free = everyone.take(rows), trace.theta
    priors = class_priors(free, shard.design)[:1]
    means = posterior(loadings, loadings.constants(free.Lambda), shard.totals, priors).means
    latent = (means - priors)[0]
    width = shard.design.shape[1]
    spread = latent.var(axis=0) + 1e-9
    spread[len(options.anchors) :] = spread[len(options.anchors) :].sum()

    def classify(seen: Array) -> Model:
        part = shard.take(seen)
        features = np.hstack([part.design, latent[seen]])
        fixed = np.r_[0.01, np.full(width - 1, 2.0)]
        weights = fit_logistic(features, part.labels @ features, np.r_[fixed, spread]).weights
        theta = free.with_class_effect(free.Lambda @ weights[width:], part.labels.mean())
        model = Model(loadings, theta, "log2", scale)
        ratios = model.solve(part.totals, part.design)[1]
        b = fit_logistic(part.design, part.labels @ part.design, fixed, ratios).weights
        return replace(model, theta=replace(theta, b=b))

    folds, out_of_fold = make_folds(shard.labels, cohort.groups[rows], options.seed), None
    if folds is not None:
        log_odds = np.empty(len(rows))
        for fold in range(folds.max() + 1):
            part = shard.take(folds == fold)
            log_odds[folds == fold] = classify(folds != fold).solve(part.totals, part.design)[1]
        out_of_fold = OutOfFold(rows, folds, log_odds, {0: log_odds})
    model = classify(np.arange(len(rows)))
    return Fit(model, replace(trace, objective=trace.objective[-1:]), "no steps", out_of_fold)
