"""Warnings about a fit and its training data, and the full list of a new model's warnings."""

from collections.abc import Iterator

import numpy as np

from model_core.classifier.fit_result import FitResult
from model_core.counts import common_codes
from model_core.datatypes import MIN_GROUP_SIZE, CohortArrays
from model_core.diagnostics import Diagnostic, ModelWarning, most_severe_first
from model_core.inputs.options import FitOptions
from model_core.report.chart_warnings import (
    design_warnings,
    known_case_warnings,
    label_count_warnings,
)
from model_core.report.graded import level_warnings
from model_core.report.performance_warnings import performance_warnings
from model_core.report.schema import FitReport
from model_core.validation.label_leaks import copies_of_the_label, filled_only_where_labelled

_MIN_ANCHOR_TRUST = 0.4
_CLEAR_AUC_LOSS = 0.02
_MAX_LISTED_LEAKS = 5


def training_warnings(
    report: FitReport, fit: FitResult, cohort: CohortArrays, options: FitOptions
) -> list[Diagnostic]:
    """Collect all the warnings for a newly trained model, the most severe first."""
    warnings = list(_leak_warnings(cohort, options.anchors))
    if fit.design is not None:
        warnings += design_warnings(fit.design, cohort, fit.model.fallback is not None)
    warnings += [
        *_anchor_warnings(fit),
        *performance_warnings(report),
        *known_case_warnings(cohort, options.anchors),
        *_comparison_warnings(report, options),
        *label_count_warnings(cohort),
        *level_warnings(cohort, options.levels),
        *_convergence_warnings(fit),
        *_code_warnings(report, cohort, options),
        *_covariate_warnings(cohort),
        *_privacy_warnings(cohort),
    ]
    return most_severe_first(warnings)


def _leak_warnings(cohort: CohortArrays, anchors: tuple[int, ...]) -> Iterator[Diagnostic]:
    columns_by_reason = {
        "almost equals the label": copies_of_the_label(cohort, anchors),
        "is filled only in labelled rows": filled_only_where_labelled(cohort, anchors),
    }
    reasons_by_name: dict[str, list[str]] = {}
    for reason, (codes, covariates) in columns_by_reason.items():
        names = [
            *(cohort.code_names[j] for j in codes),
            *(cohort.covariate_names[k] for k in covariates),
        ]
        for name in sorted(names):
            reasons_by_name.setdefault(name, []).append(reason)
    leaks = [f"{name!r} {' and '.join(reasons)}" for name, reasons in reasons_by_name.items()]
    if leaks:
        yield ModelWarning.label_leak(
            f"A column may leak the label: {'; '.join(leaks[:_MAX_LISTED_LEAKS])}. If it comes "
            "from the chart review, the results are too optimistic: list it in `ignore` and train "
            "again. If it is a code in the record that indicates the phenotype, make it an anchor."
        )


def _anchor_warnings(fit: FitResult) -> Iterator[Diagnostic]:
    if fit.trust is not None and fit.trust < _MIN_ANCHOR_TRUST:
        yield ModelWarning.anchors_disagree(
            "The labels do not confirm the anchors: patients with these codes are barely more "
            "likely to be cases. Check the anchors, and check that the label 1 means a case."
        )


def _comparison_warnings(report: FitReport, options: FitOptions) -> Iterator[Diagnostic]:
    if report["performance"] is None:
        return
    auc = report["performance"]["auc"]["value"]
    if ridge := report["comparison"].get("ridge"):
        gain = ridge["auc_gain"]
        if gain["value"] <= -_CLEAR_AUC_LOSS and gain["high"] < 0:
            advice = "" if options.anchors else " Naming anchor codes often helps."
            yield ModelWarning.no_better_than_baseline(
                f"This model (AUC {auc:.2f}) ranks patients clearly worse than a ridge logistic "
                f"regression on the same folds (AUC {ridge['auc']['value']:.2f}).{advice}"
            )
    auc_before_em = report["comparison"]["supervised_start"]["auc"]["value"]
    if auc < auc_before_em - _CLEAR_AUC_LOSS:
        yield ModelWarning.em_hurt(
            f"EM lowered the AUC from {auc_before_em:.2f} to {auc:.2f}, so it is finding a cluster "
            "other than the phenotype. Use the guarded method, or fewer EM steps."
        )


def _convergence_warnings(fit: FitResult) -> Iterator[Diagnostic]:
    stages = list(fit.unconverged)
    if fit.trace.unconverged_patients:
        stages.append(f"the variational approximation for {fit.trace.unconverged_patients} rows")
    if stages:
        yield ModelWarning.not_converged(f"The fit has not converged in {' and '.join(stages)}.")


def _code_warnings(
    report: FitReport, cohort: CohortArrays, options: FitOptions
) -> Iterator[Diagnostic]:
    if options.method == "paper" and not len(cohort.labelled):
        yield ModelWarning.unsupervised(
            "There are no labels, so the model's two classes may not correspond to any phenotype."
        )
    unseen = [cohort.code_names[j] for j in options.anchors if not cohort.total_count((j,)).any()]
    if unseen:
        yield ModelWarning.unseen_anchor(f"No patient has these anchor codes: {', '.join(unseen)}.")
    coverage = report["embedding_coverage"]
    if coverage and coverage["covered"] < coverage["codes"] / 2:
        yield ModelWarning.low_embedding_coverage(
            f"The embeddings cover only {coverage['covered']} of {coverage['codes']} codes."
        )


def _covariate_warnings(cohort: CohortArrays) -> Iterator[Diagnostic]:
    constant = np.flatnonzero(np.ptp(cohort.covariates, axis=0) == 0)
    if len(constant):
        names = ", ".join(cohort.covariate_names[k] for k in constant)
        yield ModelWarning.constant_covariate(
            f"These covariates have the same value in every row: {names}."
        )


def _privacy_warnings(cohort: CohortArrays) -> Iterator[Diagnostic]:
    if not common_codes(cohort.counts, cohort.groups)[1]:
        yield ModelWarning.tiny_cohort(
            f"The cohort is too small to leave out the codes that fewer than {MIN_GROUP_SIZE} "
            "patients have, so this model may describe single patients. Protect the model file as "
            "you would protect their records."
        )
