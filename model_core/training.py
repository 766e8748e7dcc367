"""From a checked cohort to a model with its report."""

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
from model_core.inputs.anchors import find_anchors, sums_of
from model_core.inputs.checks import require_both_classes
from model_core.inputs.options import FitOptions, check_options
from model_core.latent.backends import FitRunner
from model_core.report.cohort_summary import summarise_cohort
from model_core.report.recalibration import sampled_scores
from model_core.report.training_report import build_report
from model_core.scoring.fitted_model import FittedModel


def prepare(
    cohort: CohortArrays, given: Mapping[str, Any], names: Sequence[str]
) -> tuple[CohortArrays, FitOptions, Array | None]:
    """The cohort with each anchor's codes added up, the options, and where each code is counted.

    `given` are the arguments of `Score`, and `names` those by which anchors may be called.
    """
    n_rows, n_codes = cohort.counts.shape
    if n_rows < 2:
        raise InputError(f"training needs at least two rows, not {n_rows} (n_samples={n_rows})")
    if not cohort.counts.sum():
        raise InputError("the cohort has no counts at all: every one is zero")
    anchors = find_anchors(given["anchors"], n_codes, names)
    options, sums = check_options(given, anchors, cohort.code_names), sums_of(anchors, n_codes)
    patterns = {anchor.columns[0]: anchor.pattern for anchor in anchors}
    called = [patterns.get(j) or name for j, name in enumerate(cohort.code_names)]
    cohort = replace(
        cohort,
        counts=sum_into(cohort.counts, sums),
        code_names=called,
        separate_counts=_separate_counts(cohort, options, sums),
    )
    return _with_usable_labels(cohort, options), options, sums


def train(
    cohort: CohortArrays, options: FitOptions, sums: Array | None, run: FitRunner
) -> tuple[FittedModel, dict[str, Any]]:
    fit = (fit_paper if options.method == "paper" else fit_guarded)(cohort, options, run)
    run.progress("report", 0.95)
    reviewed = fit.design.conditions if fit.design else ()
    fit = replace(fit, model=replace(fit.model, anchors=options.anchors, reviewed=reviewed))
    if options.prevalence is not None and not reviewed:
        fit = _at_level(fit, Prevalence(options.prevalence, "given"), cohort, options)
    elif fit.design and fit.level:  # the charts were picked by outcome, and cannot set it
        fit = _at_level(fit, fit.level, cohort, options)
    surveyed = summarise_cohort(fit.model, cohort, fit.without_labels, options)
    report = build_report(fit, surveyed, cohort, options)
    run.progress("report", 1.0)
    model = replace(
        fit.model, surprise_limit=surveyed.surprise_limit, count_limit=surveyed.count_limit
    )
    return replace(model, sums=sums), report


def _separate_counts(
    cohort: CohortArrays, options: FitOptions, sums: Array | None
) -> Counts | None:
    """The counts as they would be with no anchors; None if the anchors change nothing.

    A column named like `I50*` gathers a pattern's rare codes, and exists only for that anchor.
    """
    gathered = [j for j in options.anchors if cohort.code_names[j].endswith("*")]
    if not gathered:
        return None if sums is None else cohort.counts
    kept = np.isin(np.arange(len(cohort.code_names)), gathered, invert=True)
    return sparse.csr_array(cohort.counts) @ sparse.diags_array(kept.astype(float))


def _with_usable_labels(cohort: CohortArrays, options: FitOptions) -> CohortArrays:
    """Cases with no controls are a list, not a sample. Controls alone will do beside anchors."""
    labels = cohort.labels[cohort.labelled]
    has_anchors = bool(cohort.total_of(options.anchors).any())
    if options.method == "paper" or options.basis is not None:
        require_both_classes(labels)
    elif 0 < labels.sum() == len(labels) < len(cohort.labels):
        unlabelled = np.full(len(cohort.labels), UNLABELLED)
        return replace(cohort, labels=unlabelled, known_cases=cohort.labelled)
    elif not has_anchors or labels.any():
        require_both_classes(labels)
    if options.method == "guarded" and not len(labels) and not has_anchors:
        raise InputError(
            "no row has a label, and none has an anchor. Name a few codes that mark the phenotype "
            "in `anchors`, or label about a hundred charts"
        )
    return cohort


def _at_level(
    fit: FitResult, level: Prevalence, cohort: CohortArrays, options: FitOptions
) -> FitResult:
    scores = sampled_scores(fit.model, cohort, options.seed, options.threads)
    shift = shift_to_prevalence(level.prevalence, scores.log_odds)
    return replace(
        fit,
        model=fit.model.shifted(shift),
        out_of_fold=fit.out_of_fold and fit.out_of_fold.shifted(shift),
        level=level,
    )
