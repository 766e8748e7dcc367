"""Warnings about the number of reviewed charts, and about how they were selected."""

from collections.abc import Iterator

from model_core.datatypes import CohortArrays, count_patients
from model_core.diagnostics import Diagnostic, ModelWarning
from model_core.sampling.design import SamplingDesign

_MIN_LABELS = 50
_MIN_PER_CLASS = 10
_MAX_LISTED_DIFFERENCES = 3
_USE_SAMPLE = "Use `sample` to draw charts that represent the whole cohort."


def design_warnings(
    design: SamplingDesign, cohort: CohortArrays, has_fallback: bool = False
) -> Iterator[Diagnostic]:
    """Warn if the charts do not represent the cohort.

    `has_fallback` means that the anchors alone score the patients whom the charts do not cover.
    """
    if design.kind == "drawn":
        yield from _weight_warnings(design, cohort)
    if design.differences:
        differences = "; ".join(design.differences[:_MAX_LISTED_DIFFERENCES])
        consequence = _describe_consequence(design, has_fallback)
        if cohort.levels.max() > 1:
            consequence += (
                " If they were selected by their level, the probabilities of the levels are wrong "
                "unless you give `sampling_weight`."
            )
        yield ModelWarning.labels_not_random(
            f"The reviewed charts are not a random sample: {differences}. {consequence} "
            f"{_USE_SAMPLE}"
        )


def _describe_consequence(design: SamplingDesign, has_fallback: bool) -> str:
    if design.conditions:
        text = (
            f"The charts do not cover patients with {design.not_covered}, who are "
            f"{1 - design.covered.mean():.0%} of the cohort, so the results apply only to the rest."
        )
        if has_fallback:
            text += " Patients who are not covered are scored from the anchors alone."
        return text
    if design.lacks_prevalence:
        return (
            "They appear to have been selected by their known outcome. Until you give "
            "`prevalence`, γ is not a risk, and PPV, NPV, PR-AUC and the Brier score cannot be "
            "estimated."
        )
    if design.kind == "by_outcome":
        return "Cases and controls were weighted to the prevalence that you gave."
    text = "The charts were reweighted to match the cohort, which makes the results less precise."
    if design.prevalence is None:
        text += (
            " If they were selected by their known outcome, reweighting cannot correct γ, the "
            "prevalence, PPV or NPV, so give `prevalence`."
        )
    return text


def _weight_warnings(design: SamplingDesign, cohort: CohortArrays) -> Iterator[Diagnostic]:
    if design.unanswered_share > 0.005:
        yield ModelWarning.weights_incomplete(
            f"Strata that represent {design.unanswered_share:.0%} of the cohort have no reviewed "
            "chart, so the results leave those patients out. Review some charts of each stratum."
        )
    elif (total := design.weights.sum()) < 0.98 * len(cohort.labels):
        yield ModelWarning.weights_incomplete(
            f"The sampling weights add up to {total:,.0f}, but the cohort has "
            f"{len(cohort.labels):,} rows. The results may apply to only a part of it. If "
            "unreviewed charts were deleted from the list, put them back with a blank label."
        )


def known_case_warnings(cohort: CohortArrays, anchors: tuple[int, ...]) -> Iterator[Diagnostic]:
    """Warn if a list of known cases appears to have been selected by the anchors."""
    anchored, cases = cohort.total_count(anchors) > 0, cohort.known_cases
    if len(cases) >= _MIN_LABELS and anchored[cases].all() and anchored.mean() < 0.5:
        yield ModelWarning.labels_not_random(
            f"All {len(cases):,} labelled charts are cases with an anchor code, but only "
            f"{anchored.mean():.0%} of the cohort have one. The charts give no information about "
            f"the other patients. {_USE_SAMPLE}"
        )


def label_count_warnings(cohort: CohortArrays) -> Iterator[Diagnostic]:
    cases, controls = (count_patients(cohort.groups[cohort.labels == y]) for y in (1, 0))
    total = cases + controls
    if total and (min(cases, controls) < _MIN_PER_CLASS or total < _MIN_LABELS):
        yield ModelWarning.too_few_labels(
            f"Too few labels: {cases} patients with the phenotype and {controls} without. Review "
            f"at least {_MIN_LABELS} charts, with {_MIN_PER_CLASS} or more of each kind."
        )
