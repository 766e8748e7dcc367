"""The `guarded` method: a supervised start, then only the EM steps that the labels support."""

from dataclasses import replace

import numpy as np

from model_core.classifier.anchor_score import AnchorScore, anchor_score
from model_core.classifier.anchor_trust import trust_in_anchors
from model_core.classifier.anchored_latent_model import AnchoredLatentModel, detach_anchors
from model_core.classifier.cross_validation import cross_validate, mixture_em
from model_core.classifier.fit_result import FitResult, OutOfFold
from model_core.classifier.supervised_start import (
    StartingFit,
    SupervisedStart,
    model_without_labels,
)
from model_core.datatypes import UNLABELLED, Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.latent.backends import FitRunner
from model_core.latent.em import EmTrace
from model_core.latent.input_transforms import transform_counts
from model_core.latent.label_free_fit import LabelFreeFit
from model_core.latent.latent_model import fit_latent_model, reuse_latent_model
from model_core.sampling.design_detection import find_design
from model_core.sampling.selection_bias import Trait, score_trait
from model_core.scoring.fitted_model import Fallback, FittedModel
from model_core.scoring.groups_without_charts import Measure
from model_core.validation.folds import (
    MAX_VALIDATED_ROWS,
    make_folds,
    sample_labelled,
    with_unlabelled,
)

MAX_REGRESSED_ROWS = 20_000
# Unlabelled rows are weighted so that EM has about this many effective rows, both in the folds and
# in the final fit.
EM_ROWS = 1000
_OBJECTIVE_ROWS = 200  # with no labels, no step is taken and the objective is only reported


def fit_guarded(
    cohort: CohortArrays,
    options: FitOptions,
    runner: FitRunner,
    label_free: LabelFreeFit | None = None,
) -> FitResult:
    if options.n_levels > 2:
        options = replace(options, max_em_steps=0)
    if label_free is None:
        shared = fit_latent_model(transform_counts(cohort, options), options, runner)
    else:
        shared = reuse_latent_model(label_free, cohort, options)
    latent = detach_anchors(shared, cohort, options)
    score = anchor_score(latent.data, options, cohort.known_cases)
    runner.progress("supervised start", 0.55)
    labelled = sample_labelled(cohort.labels, MAX_REGRESSED_ROWS, options.seed)
    unconverged = [] if latent.converged else ["the fit without labels"]
    if score is not None and not len(labelled):
        model = model_without_labels(latent, score, options)
        sample = with_unlabelled(cohort, labelled, _OBJECTIVE_ROWS, options.seed)
        trace = _run_em(latent, model, cohort, sample, 0, options, runner)
        stopped = "there are no labels with which to test whether a step helps"
        fit = FitResult(model, trace, stopped, None, None, unconverged)
        return replace(fit, prevalence=score.calibration, without_labels=score.log_odds)

    starter = SupervisedStart(latent, score, labelled, options)
    design = find_design(
        cohort, options.anchors, options.prevalence, _selection_trait(score, latent)
    )

    def start(rows: Array) -> StartingFit:
        return starter.fit(rows, cohort.levels[rows], design.weights[rows])

    final = start(labelled)
    validated = labelled[sample_labelled(cohort.labels[labelled], MAX_VALIDATED_ROWS, options.seed)]
    sample = with_unlabelled(cohort, validated, EM_ROWS, options.seed)
    labels = cohort.labels[validated]
    # With anchors, a fold can be fitted even if its training labels include no case.
    folds = make_folds(
        labels,
        cohort.groups[validated],
        options.seed,
        strata=cohort.levels[validated] * (design.strata.max() + 1) + design.strata[validated],
        both_classes=score is None,
    )
    out_of_fold, steps = None, 0
    if options.cross_validate and folds is not None:
        weights = design.weights[validated]
        out_of_fold, steps = cross_validate(
            latent, start, final, sample, labels, weights, folds, options, runner
        )
    trace = _run_em(latent, final.model, cohort, sample, steps, options, runner)
    model = replace(final.model, theta=trace.theta)
    fit = FitResult(
        model, trace, _stop_reason(steps, out_of_fold, options), out_of_fold, design, unconverged
    )
    if score is None:
        return fit
    if design.conditions:
        model = replace(
            model,
            fallback=Fallback(design.conditions, model_without_labels(latent, score, options)),
        )
    trust = trust_in_anchors(score, labelled, cohort.labels[labelled])
    assumed = score.calibration if design.lacks_prevalence else None
    return replace(fit, model=model, prevalence=assumed, trust=trust, without_labels=score.log_odds)


def _selection_trait(score: AnchorScore | None, latent: AnchoredLatentModel) -> Trait | None:
    """Describe the anchor score as a trait by which the charts may have been selected."""
    if score is None:
        return None
    # A stored condition must be linear in the counts, so it uses the score's average slopes.
    values = latent.data.values
    slopes = score.on_codes + (score.terms.mean_slopes(values) if score.terms else 0)
    measure = Measure("values", slopes)
    return score_trait("γ from the anchors alone", measure, values @ slopes, score.log_odds)


def _run_em(
    latent: AnchoredLatentModel,
    model: FittedModel,
    cohort: CohortArrays,
    sample: Array,
    steps: int,
    options: FitOptions,
    runner: FitRunner,
) -> EmTrace:
    """Take `steps` EM steps on all rows. With zero steps, compute the objective on `sample`."""
    rows = np.arange(len(cohort.labels)) if steps else sample
    shard = latent.shard(rows, model, cohort.labels[rows])
    n_effective, n_unlabelled = (
        int((cohort.labels[r] == UNLABELLED).sum()) for r in (sample, rows)
    )
    em = mixture_em(model, shard, n_effective / max(n_unlabelled, 1), options, runner)
    return em.run(
        model.theta, steps, 0.0, on_step=lambda done: runner.progress("EM", 0.85 + 0.1 * done)
    )


def _stop_reason(steps: int, out_of_fold: OutOfFold | None, options: FitOptions) -> str:
    if options.n_levels > 2:
        return "EM fits only two classes, so it is not used for a graded label"
    if steps == options.max_em_steps:
        return "it reached max_em_steps"
    if out_of_fold is None:
        return "cross-validation is needed to test whether a step helps, and was not run"
    return f"cross-validation showed no significant gain from {'further' if steps else 'any'} steps"
