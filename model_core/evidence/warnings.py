"""The plain-words warnings at the head of a report, gravest first."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from model_core.evidence.outcome import Fit
from model_core.options import Options
from model_core.records import Cohort

MIN_LABELS = 50
MIN_PER_CLASS = 10

Finding = tuple[str, str]


def warnings_for(
    report: dict[str, Any],
    fit: Fit,
    cohort: Cohort,
    options: Options,
    code_names: list[str],
    covariate_names: list[str],
) -> list[dict[str, str]]:
    findings = [
        *_about_performance(report, options),
        *_about_labels(cohort),
        *_about_convergence(fit),
        *_about_codes(report, cohort, options, code_names),
        *_about_covariates(cohort, covariate_names),
    ]
    return [{"code": code, "message": message} for code, message in findings]


def _about_performance(report: dict[str, Any], options: Options) -> Iterator[Finding]:
    performance = report["performance"]
    if performance is None:
        yield (
            "not_validated",
            "This model was not cross-validated, so nothing here says how well it works. "
            "Evaluate it on labelled charts before any use.",
        )
        return
    auc = performance["auc"]
    ridge, start = (report["comparison"][k]["auc"]["value"] for k in ("ridge", "supervised_start"))
    if auc["low"] <= 0.55:
        yield (
            "no_better_than_chance",
            f"The labels do not show that this model beats chance: its AUC is {auc['value']:.2f}, "
            f"and could be as low as {auc['low']:.2f}. Check the labels, or review more charts.",
        )
    if auc["value"] <= ridge:
        advice = "" if options.anchors else " Naming anchor codes often helps."
        yield (
            "no_better_than_baseline",
            f"This model (AUC {auc['value']:.3f}) is no better than a plain ridge logistic "
            f"regression on the same folds ({ridge:.3f}).{advice}",
        )
    if auc["value"] < start - 0.02:
        yield (
            "em_hurt",
            f"EM lowered the AUC from {start:.2f} to {auc['value']:.2f}: it is finding a cluster "
            "other than the phenotype. Use the guarded method, or fewer EM steps.",
        )
    prevalence = performance["positives"] / performance["rows"]
    if performance["brier"]["value"] > 1.05 * prevalence * (1 - prevalence):
        yield (
            "poorly_calibrated",
            "The probabilities are further from the labels than giving everyone the prevalence "
            "would be. Do not read them as risks.",
        )


def _about_labels(cohort: Cohort) -> Iterator[Finding]:
    cases, controls = (len(np.unique(cohort.groups[cohort.labels == y])) for y in (1, 0))
    if not cases:
        yield "unsupervised", "With no labels, the two classes need not be any phenotype."
    elif min(cases, controls) < MIN_PER_CLASS or cases + controls < MIN_LABELS:
        yield (
            "too_few_labels",
            f"Too few labels: {cases} patients with the phenotype and {controls} without. Review "
            f"at least {MIN_LABELS} charts, with {MIN_PER_CLASS} or more of each kind.",
        )


def _about_convergence(fit: Fit) -> Iterator[Finding]:
    stages = list(fit.unconverged)
    if fit.trace.unconverged_patients:
        stages.append(f"the GVA problems of {fit.trace.unconverged_patients} rows")
    if stages:
        yield "not_converged", f"The fit has not converged in {' and '.join(stages)}."


def _about_codes(
    report: dict[str, Any], cohort: Cohort, options: Options, names: list[str]
) -> Iterator[Finding]:
    unseen = [names[j] for j in options.anchors if not cohort.counts[:, [j]].sum()]
    if unseen:
        yield "unseen_anchor", f"No patient has these anchor codes: {', '.join(unseen)}."
    coverage = report["embedding_coverage"]
    if coverage and coverage["covered"] < coverage["codes"] / 2:
        yield (
            "low_embedding_coverage",
            f"The embeddings cover only {coverage['covered']} of {coverage['codes']} codes.",
        )


def _about_covariates(cohort: Cohort, names: list[str]) -> Iterator[Finding]:
    constant = [names[k] for k in np.flatnonzero(np.ptp(cohort.covariates, axis=0) == 0)]
    if constant:
        yield "constant_covariate", f"These covariates never vary: {', '.join(constant)}."
