"""A model's figures on charts that it has not seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from model_core.counts import sum_into
from model_core.datatypes import Array, CohortArrays, InputError
from model_core.inputs import checks
from model_core.inputs.options import ThresholdTarget, check_share
from model_core.report import chart_metrics, fit_warnings
from model_core.report.list_warnings import about_list
from model_core.sampling.design import SamplingDesign, declared_design, equal_weights
from model_core.sampling.design_detection import find_design
from model_core.sampling.selection_bias import score_trait, share_is_unlikely
from model_core.scoring.chart_coverage import Measure
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.threshold import finite_logit, threshold_of
from model_core.validation.bootstrap import ScoredCharts


def evaluate(
    labels: Any,
    gamma: Any,
    threshold: float,
    groups: Any = None,
    *,
    sampling_weight: Any = None,
    sampling_stratum: Any = None,
    prevalence: float | None = None,
) -> dict[str, Any]:
    """Compare γ with the labels that are known. Intervals are 95%, resampling whole `groups`.

    The charts are taken to be a random sample, unless `sampling_weight` says how they were drawn,
    or `prevalence` is given because they were picked by their outcome.
    """
    gamma = checks.check_gamma(gamma)
    n, prevalence = len(gamma), check_share(prevalence, "prevalence")
    labels, nothing = checks.check_labels(labels, n), np.empty((n, 0))
    cohort = CohortArrays(nothing, nothing, labels, checks.check_groups(groups, n), [], [])
    require_labels(cohort)
    weights, strata = checks.check_design(sampling_weight, sampling_stratum, n)
    design = equal_weights("random", labels, prevalence)
    if weights is not None and strata is not None:
        design = declared_design(labels, weights, strata, prevalence)
    log_odds = finite_logit(gamma[cohort.labelled])
    charts = chart_metrics.scored_charts(cohort, design, cohort.labelled, log_odds)[1]
    return _as_evaluation(
        chart_metrics.measured(charts, ThresholdTarget("value", float(threshold)))
    )


@dataclass(frozen=True)
class ReviewedCohort:
    """A new cohort as the model counts it, each row's log-odds, and how its charts were picked."""

    cohort: CohortArrays
    log_odds: Array
    design: SamplingDesign
    anchors: tuple[int, ...]

    @classmethod
    def of(
        cls, model: FittedModel, cohort: CohortArrays, prevalence: float | None, threads: int | None
    ) -> "ReviewedCohort":
        require_labels(cohort)
        # Unless the design is declared, the other rows show what the charts should look like.
        rows = np.arange(len(cohort.labels)) if cohort.weights is None else cohort.labelled
        log_odds = np.zeros(len(cohort.labels))
        log_odds[rows] = model.phenotype(
            cohort.counts[rows], cohort.covariates[rows], False, threads
        ).log_odds
        if not np.isfinite(log_odds).all():
            raise InputError(f"row {np.isfinite(log_odds).argmin()} is too extreme to be scored")
        cohort = replace(cohort, counts=sum_into(cohort.counts, model.sums))
        score = score_trait("γ", Measure("log_odds", np.ones(1)), log_odds, log_odds)
        design = find_design(cohort, model.anchors, prevalence, score)
        return cls(cohort, log_odds, design, model.anchors)

    def charts(self, shift: float = 0.0) -> tuple[Array, ScoredCharts]:
        rows = self.cohort.labelled
        return chart_metrics.scored_charts(
            self.cohort, self.design, rows, self.log_odds[rows] + shift, self.anchors
        )

    def findings(self, anchored_in_training: float | None) -> list[fit_warnings.Finding]:
        found = list(fit_warnings.about_design(self.design, self.cohort))
        if (
            self.design.kind != "complete"
            or self.design.prevalence is not None
            or not anchored_in_training
        ):
            return found
        # The file holds the charts alone, so they are compared with the training cohort.
        share = float((self.cohort.total_of(self.anchors) > 0).mean())
        patients = self.cohort.groups.max() + 1
        if share > anchored_in_training + 0.15 and share_is_unlikely(
            share, anchored_in_training, patients, 1e-4
        ):
            message = (
                f"{share:.0%} of these charts have an anchor code, and {anchored_in_training:.0%} "
                "of the training cohort. The figures hold only for patients like these. To "
                "reweight them, give the whole cohort with its unreviewed rows; if they were "
                "picked by their known outcome, give `prevalence`."
            )
            found.append(("labels_not_random", message))
        return found


def evaluate_model(
    review: ReviewedCohort, target: ThresholdTarget, anchored_in_training: float | None
) -> dict[str, Any]:
    """`target` has the model's threshold, and what it was chosen for."""
    rows, charts = review.charts()
    found = chart_metrics.measured(charts, target)
    threshold = threshold_of(found)
    by_patient = chart_metrics.by_patient(review.cohort, rows, charts, review.anchors, threshold)
    findings = [*review.findings(anchored_in_training), *about_list(found | by_patient)]
    return {
        **_as_evaluation(found),
        **by_patient,
        "f1_gain": found["f1_gain"],
        "design": review.design.summary(),
        "warnings": fit_warnings.as_warnings(findings),
    }


def require_labels(cohort: CohortArrays) -> None:
    if not len(cohort.labelled):
        raise InputError("there are no labels to evaluate against")
    checks.require_both_classes(cohort.labels)


def _as_evaluation(found: dict[str, Any]) -> dict[str, Any]:
    if found["performance"] is None:
        raise InputError("the charts that cover the cohort hold one class only")
    table, threshold = found["performance"]["thresholds"], found["threshold"]["value"]
    point = next(row for row in table if row["threshold"] == threshold)
    return {**found["performance"], "at_threshold": point, "estimates": found["estimates"]}
