"""Prepare a checked cohort, fit a model to it, and build the model's report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from model_core.classifier.fit_result import FitResult
from model_core.classifier.guarded_method import fit_guarded
from model_core.classifier.paper_method import fit_paper
from model_core.classifier.prevalence import Prevalence, shift_to_prevalence
from model_core.counts import sum_into
from model_core.datatypes import UNLABELLED, Array, CohortArrays, Counts, InputError
from model_core.inputs.anchors import find_anchors, sum_columns
from model_core.inputs.checks import require_both_classes
from model_core.inputs.options import FitOptions, check_options
from model_core.latent.backends import FitRunner
from model_core.latent.input_transforms import transform_counts
from model_core.latent.label_free_fit import LabelFreeFit
from model_core.latent.latent_model import fit_latent_model
from model_core.report.cohort_summary import summarise_cohort
from model_core.report.graded import fit_levels
from model_core.report.recalibration import sampled_scores
from model_core.report.schema import FitReport
from model_core.report.training_report import build_report
from model_core.scoring.fitted_model import FittedModel


def prepare(
    cohort: CohortArrays, parameters: Mapping[str, Any], names: Sequence[str]
) -> tuple[CohortArrays, FitOptions, Array | None]:
    """Resolve the anchors and check the options.

    `parameters` are those of `Score`, and `names` are the code names that anchors may refer to.
    Returns the cohort with each anchor's codes summed, the options, and the column to which each
    code was added.
    """
    _require_counts(cohort)
    n_codes = cohort.counts.shape[1]
    anchors = find_anchors(parameters["anchors"], n_codes, names)
    options, sums = (
        check_options(parameters, anchors, cohort.code_names),
        sum_columns(anchors, n_codes),
    )
    patterns = {anchor.columns[0]: anchor.pattern for anchor in anchors}
    display_names = [patterns.get(j) or name for j, name in enumerate(cohort.code_names)]
    cohort = replace(
        cohort,
        counts=sum_into(cohort.counts, sums),
        code_names=display_names,
        separate_counts=_separate_counts(cohort, options, sums),
    )
    return _with_usable_labels(cohort, options), options, sums


def train(
    cohort: CohortArrays,
    options: FitOptions,
    sums: Array | None,
    runner: FitRunner,
    label_free: LabelFreeFit | None = None,
) -> tuple[FittedModel, FitReport]:
    if label_free is not None:
        _require_guarded(options)
        label_free.check_fits(cohort)
    if options.method == "paper":
        fit = fit_paper(cohort, options, runner)
    else:
        fit = fit_guarded(cohort, options, runner, label_free)
    runner.progress("report", 0.95)
    reviewed = fit.design.conditions if fit.design else ()
    fit = replace(fit, model=replace(fit.model, anchors=options.anchors, reviewed=reviewed))
    if options.prevalence is not None and not reviewed:
        fit = _calibrate_to_prevalence(
            fit, Prevalence(options.prevalence, "given"), cohort, options
        )
    elif fit.design and fit.prevalence:
        # The charts were selected by outcome, so they cannot estimate the prevalence.
        fit = _calibrate_to_prevalence(fit, fit.prevalence, cohort, options)
    summary = summarise_cohort(fit.model, cohort, fit.without_labels, options)
    if options.levels:
        levels = fit_levels(fit, summary.scores, cohort, options)
        fit = replace(fit, model=replace(fit.model, levels=levels))
    report = build_report(fit, summary, cohort, options)
    runner.progress("report", 1.0)
    model = replace(
        fit.model, surprise_limit=summary.surprise_limit, count_limit=summary.count_limit
    )
    return replace(model, sums=sums, value_columns=options.value_columns), report


def fit_label_free(
    cohort: CohortArrays, parameters: Mapping[str, Any], runner: FitRunner
) -> LabelFreeFit:
    """Fit the part of a model that depends on no label and no anchor."""
    _require_counts(cohort)
    options = check_options(parameters, (), cohort.code_names)
    _require_guarded(options)
    latent = fit_latent_model(transform_counts(cohort, options), options, runner)
    return LabelFreeFit(latent.model, latent.converged)


def _require_guarded(options: FitOptions) -> None:
    if options.method != "guarded" or options.basis is not None:
        raise InputError("only the method `guarded`, without a basis, can share a label-free fit")


def _require_counts(cohort: CohortArrays) -> None:
    if (n_rows := cohort.counts.shape[0]) < 2:
        raise InputError(f"training needs at least two rows, not {n_rows} (n_samples={n_rows})")
    if not cohort.counts.sum():
        raise InputError("the cohort has no counts at all: every one is zero")


def _separate_counts(
    cohort: CohortArrays, options: FitOptions, sums: Array | None
) -> Counts | None:
    """Return the counts as they would be with no anchors, or None if they would be the same.

    A column with a name like `I50*` holds the total of a pattern's rare codes, and a value column
    that is an anchor marks the patients beyond its limit. Each exists only for its anchor, so it is
    set to zero.
    """
    anchor_only = [
        j
        for j in options.anchors
        if cohort.code_names[j].endswith("*") or j in options.value_columns
    ]
    if not anchor_only:
        return None if sums is None else cohort.counts
    is_kept = np.isin(np.arange(len(cohort.code_names)), anchor_only, invert=True)
    return sparse.csr_array(cohort.counts) @ sparse.diags_array(is_kept.astype(float))


def _with_usable_labels(cohort: CohortArrays, options: FitOptions) -> CohortArrays:
    """Check that the method can use the labels.

    Cases with no controls become a list of known cases, because they are not a sample of the
    cohort. Controls with no cases are enough if there are anchors.
    """
    labels = cohort.labels[cohort.labelled]
    has_anchors = bool(cohort.total_count(options.anchors).any())
    if options.method == "paper" or options.basis is not None:
        require_both_classes(cohort)
    elif 0 < labels.sum() == len(labels) < len(cohort.labels):
        unlabelled = np.full(len(cohort.labels), UNLABELLED)
        return replace(cohort, labels=unlabelled, known_cases=cohort.labelled)
    elif not has_anchors or labels.any():
        require_both_classes(cohort)
    if options.method == "guarded" and not len(labels) and not has_anchors:
        raise InputError(
            "no row has a label, and none has an anchor. Name a few codes that indicate the "
            "phenotype in `anchors`, or label about a hundred charts"
        )
    return cohort


def _calibrate_to_prevalence(
    fit: FitResult, target: Prevalence, cohort: CohortArrays, options: FitOptions
) -> FitResult:
    scores = sampled_scores(fit.model, cohort, options.seed, options.threads)
    shift = shift_to_prevalence(target.prevalence, scores.log_odds)
    return replace(
        fit,
        model=fit.model.shifted(shift),
        out_of_fold=fit.out_of_fold and fit.out_of_fold.shifted(shift),
        prevalence=target,
    )
