"""The plain-words warnings at the head of a report, gravest first."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from model_core.classifier.fit_result import FitResult
from model_core.counts import common_codes
from model_core.datatypes import SMALLEST_GROUP, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.report.list_warnings import LIST_WARNINGS, about_list
from model_core.sampling.design import SamplingDesign
from model_core.validation.label_leaks import copies_of_the_label, filled_only_where_labelled
from model_core.validation.metrics import CHANCE

MIN_LABELS = 50
MIN_PER_CLASS = 10
_LEAST_TRUST = 0.4
_MOST_DIFFERENCES = 3
_CLEAR_AUC_LOSS = 0.02
# Those that rest on how the charts came out, and so are renewed with new charts.
ABOUT_CHARTS = frozenset(
    {
        "not_validated",
        "labels_not_random",
        "weights_incomplete",
        "no_better_than_chance",
        "missed_cases_unknown",
        "no_better_than_baseline",
        "poorly_calibrated",
        "too_few_labels",
        "target_not_met",
        *LIST_WARNINGS,
    }
)

Finding = tuple[str, str]


def as_warnings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    return [{"code": code, "message": message} for code, message in findings]


def warnings_for(
    report: dict[str, Any], fit: FitResult, cohort: CohortArrays, options: FitOptions
) -> list[dict[str, str]]:
    return as_warnings(
        [
            *_about_leaks(cohort, options.anchors),
            *about_validation(report),
            *(
                about_design(fit.design, cohort, fit.model.fallback is not None)
                if fit.design
                else ()
            ),
            *_about_known_cases(cohort, options.anchors),
            *_about_anchors(fit),
            *about_list(report),
            *about_performance(report),
            *_about_comparison(report, options),
            *about_threshold(report),
            *about_labels(cohort),
            *_about_convergence(fit),
            *_about_codes(report, cohort, options),
            *_about_covariates(cohort),
            *_about_privacy(cohort),
        ]
    )


def _about_leaks(cohort: CohortArrays, anchors: tuple[int, ...]) -> Iterator[Finding]:
    causes = {
        "all but copies the label": copies_of_the_label(cohort, anchors),
        "is filled only where the label is": filled_only_where_labelled(cohort, anchors),
    }
    found: dict[str, list[str]] = {}
    for cause, (codes, covariates) in causes.items():
        names = [
            *(cohort.code_names[j] for j in codes),
            *(cohort.covariate_names[k] for k in covariates),
        ]
        for name in sorted(names):
            found.setdefault(name, []).append(cause)
    if found:
        listed = "; ".join(f"{name!r} {' and '.join(why)}" for name, why in list(found.items())[:5])
        yield (
            "label_leak",
            f"A column may give the label away: {listed}. If it comes from the review, these "
            "figures flatter the model: list it in `ignore` and train again. If it is a code of "
            "the record that marks the phenotype, name it as an anchor.",
        )


def about_validation(report: Mapping[str, Any]) -> Iterator[Finding]:
    level = report["level"]
    if report["estimates"] is not None:
        return
    if report["design"] is None and level["source"] != "labels":
        basis = f"assumes that {level['assumption']}; give `prevalence` if you know it"
        if level["source"] == "given":
            basis = "is the prevalence that you gave"
        known = "known cases but no controls" if report["cohort"]["positives"] else "no labels"
        yield (
            "not_validated",
            f"This model had {known}, and has not been validated: γ ranks patients, and is not "
            f"yet a risk. Its mean, {level['prevalence']:.1%}, {basis}. Draw charts with `sample`, "
            "review them and train again.",
        )
    else:
        yield (
            "not_validated",
            "This model was not cross-validated, so nothing here says how well it works. "
            "Evaluate it on labelled charts before any use.",
        )


def _about_known_cases(cohort: CohortArrays, anchors: tuple[int, ...]) -> Iterator[Finding]:
    """Charts picked by the anchors may all turn out to be cases, and then look like a registry."""
    anchored, cases = cohort.total_of(anchors) > 0, cohort.known_cases
    if len(cases) >= MIN_LABELS and anchored[cases].all() and anchored.mean() < 0.5:
        yield (
            "labels_not_random",
            f"All {len(cases):,} labelled charts are cases with an anchor code, which "
            f"{anchored.mean():.0%} of the cohort have. They say nothing of patients without one. "
            "`sample` draws charts that stand for everyone.",
        )


def about_design(
    design: SamplingDesign, cohort: CohortArrays, has_fallback: bool = False
) -> Iterator[Finding]:
    if design.kind == "drawn":
        yield from _about_weights(design, cohort)
    if not design.differences:
        return
    if design.conditions:
        outcome = (
            f"The charts say nothing of patients with {design.others}, who are "
            f"{1 - design.covered.mean():.0%} of the cohort, so the figures are only for the rest."
        )
        outcome += " Those patients keep the answer from the anchors alone." * has_fallback
    elif design.lacks_prevalence:
        outcome = (
            "They look picked by their known outcome. Then γ is not a risk, and PPV, NPV, PR-AUC "
            "and the Brier score cannot be told, until you give `prevalence`."
        )
    elif design.kind == "by_outcome":
        outcome = "Cases and controls were weighted to the prevalence that you gave."
    else:
        outcome = "The figures were reweighted to match the cohort, and are less sure for it."
    if design.kind == "reweighted" and design.prevalence is None and not design.conditions:
        outcome += (
            " If charts were picked by their known outcome, that cannot mend γ, the prevalence, "
            "PPV or NPV: give `prevalence`."
        )
    yield (
        "labels_not_random",
        "The reviewed charts are not a random sample: "
        f"{'; '.join(design.differences[:_MOST_DIFFERENCES])}. {outcome} "
        "`sample` draws charts that stand for everyone.",
    )


def _about_weights(design: SamplingDesign, cohort: CohortArrays) -> Iterator[Finding]:
    if design.unanswered_share > 0.005:
        yield (
            "weights_incomplete",
            f"Strata that stand for {design.unanswered_share:.0%} of the cohort have no reviewed "
            "chart, so the figures leave those patients out. Review some charts of each stratum.",
        )
    elif (total := design.weights.sum()) < 0.98 * len(cohort.labels):
        yield (
            "weights_incomplete",
            f"The sampling weights add up to {total:,.0f}, but the cohort has "
            f"{len(cohort.labels):,} rows. The figures may be for a part of it. If unreviewed "
            "charts were deleted from the list, put them back with a blank label.",
        )


def _about_anchors(fit: FitResult) -> Iterator[Finding]:
    if fit.trust is not None and fit.trust < _LEAST_TRUST:
        yield (
            "anchors_disagree",
            "The labels do not confirm the anchors: patients with these codes are hardly more "
            "likely to be cases. Check the anchors, and that 1 marks a case.",
        )


def about_performance(report: Mapping[str, Any]) -> Iterator[Finding]:
    performance = report["performance"]
    if performance is None:
        return
    auc, prevalence = performance["auc"], report["estimates"]["prevalence"]["value"]
    if auc["low"] <= CHANCE and performance.get("beats_chance"):
        yield (
            "missed_cases_unknown",
            "The model finds cases, but the charts cannot tell how many it misses, because "
            f"some stand for many patients each. Its AUC of {auc['value']:.2f} and its "
            "sensitivity may be far too high: read the lower ends of their intervals, or draw "
            "more charts with `sample`.",
        )
    elif auc["low"] <= CHANCE:
        yield (
            "no_better_than_chance",
            f"The labels do not show that this model beats chance: its AUC is {auc['value']:.2f}, "
            f"and could be as low as {auc['low']:.2f}. Check the labels, or review more charts.",
        )
    if prevalence is not None and performance["brier"]["value"] > 1.05 * prevalence * (
        1 - prevalence
    ):
        yield (
            "poorly_calibrated",
            "The probabilities are further from the labels than giving everyone the prevalence "
            "would be. Do not read them as risks.",
        )


def _about_comparison(report: dict[str, Any], options: FitOptions) -> Iterator[Finding]:
    if report["performance"] is None:
        return
    auc = report["performance"]["auc"]["value"]
    others = {name: scores["auc"]["value"] for name, scores in report["comparison"].items()}
    gain = report["comparison"].get("ridge", {}).get("auc_gain")
    if gain and gain["value"] <= -_CLEAR_AUC_LOSS and gain["high"] < 0:
        advice = "" if options.anchors else " Naming anchor codes often helps."
        yield (
            "no_better_than_baseline",
            f"This model (AUC {auc:.2f}) ranks patients clearly worse than a plain ridge logistic "
            f"regression on the same folds ({others['ridge']:.2f}).{advice}",
        )
    if auc < others["supervised_start"] - 0.02:
        yield (
            "em_hurt",
            f"EM lowered the AUC from {others['supervised_start']:.2f} to {auc:.2f}: it is finding "
            "a cluster other than the phenotype. Use the guarded method, or fewer EM steps.",
        )


def about_threshold(report: Mapping[str, Any]) -> Iterator[Finding]:
    chosen = report["threshold"]
    if not chosen["target_met"]:
        yield (
            "target_not_met",
            f"No threshold gives a PPV of {chosen['target']:.0%}. The one in use comes closest.",
        )


def about_labels(cohort: CohortArrays) -> Iterator[Finding]:
    cases, controls = (len(np.unique(cohort.groups[cohort.labels == y])) for y in (1, 0))
    if cases + controls and (min(cases, controls) < MIN_PER_CLASS or cases + controls < MIN_LABELS):
        yield (
            "too_few_labels",
            f"Too few labels: {cases} patients with the phenotype and {controls} without. Review "
            f"at least {MIN_LABELS} charts, with {MIN_PER_CLASS} or more of each kind.",
        )


def _about_convergence(fit: FitResult) -> Iterator[Finding]:
    stages = list(fit.unconverged)
    if fit.trace.unconverged_patients:
        stages.append(f"the GVA problems of {fit.trace.unconverged_patients} rows")
    if stages:
        yield "not_converged", f"The fit has not converged in {' and '.join(stages)}."


def _about_codes(
    report: dict[str, Any], cohort: CohortArrays, options: FitOptions
) -> Iterator[Finding]:
    if options.method == "paper" and not len(cohort.labelled):
        yield "unsupervised", "With no labels, the two classes need not be any phenotype."
    unseen = [cohort.code_names[j] for j in options.anchors if not cohort.total_of((j,)).any()]
    if unseen:
        yield "unseen_anchor", f"No patient has these anchor codes: {', '.join(unseen)}."
    coverage = report["embedding_coverage"]
    if coverage and coverage["covered"] < coverage["codes"] / 2:
        yield (
            "low_embedding_coverage",
            f"The embeddings cover only {coverage['covered']} of {coverage['codes']} codes.",
        )


def _about_covariates(cohort: CohortArrays) -> Iterator[Finding]:
    constant = np.flatnonzero(np.ptp(cohort.covariates, axis=0) == 0)
    if len(constant):
        names = ", ".join(cohort.covariate_names[k] for k in constant)
        yield "constant_covariate", f"These covariates never vary: {names}."


def _about_privacy(cohort: CohortArrays) -> Iterator[Finding]:
    if not common_codes(cohort.counts, cohort.groups)[1]:
        yield (
            "tiny_cohort",
            f"The cohort is too small to leave out what fewer than {SMALLEST_GROUP} patients have, "
            "so this model may describe single patients. Keep its file as you would their records.",
        )
