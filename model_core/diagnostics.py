"""How a warning is declared, and the warnings about a fitted model.

`score_ehr.diagnostics` adds the warnings about files, and holds the whole catalogue.
"""

from collections.abc import Iterable
from enum import Enum
from typing import Literal, get_args

from typing_extensions import TypedDict

# What a warning is about. Every recalibration replaces the warnings about `performance`, and one
# with new charts also replaces those about `charts`.
Scope = Literal["data", "fit", "charts", "performance", "scoring"]
Severity = Literal["high", "medium", "low"]


class Diagnostic(TypedDict):
    """One warning. It may be stored in a report, so it never holds a patient's id or values."""

    code: str
    message: str


class WarningType(Enum):
    """A kind of warning. The member's name is its public code, which must never change."""

    def __init__(self, scope: Scope, severity: Severity, meaning: str) -> None:
        self.scope, self.severity, self.meaning = scope, severity, meaning

    def __call__(self, message: str) -> Diagnostic:
        """Create a warning of this kind, with a message that gives the details."""
        return Diagnostic(code=self.name, message=message)

    @classmethod
    def codes_about(cls, *scopes: Scope) -> frozenset[str]:
        """Return the codes of the warnings that have one of these scopes."""
        return frozenset(kind.name for kind in cls if kind.scope in scopes)


class ModelWarning(WarningType):
    """Warnings about a fit, its reviewed charts and its performance."""

    label_leak = (
        "fit",
        "high",
        "A column almost equals the label, or is filled only in labelled rows. The figures may be "
        "too good.",
    )
    anchors_disagree = (
        "fit",
        "high",
        "Patients with an anchor code are labelled as cases hardly more often than other "
        "patients. With enough cases, the model relies on the labels instead.",
    )
    em_hurt = (
        "fit",
        "high",
        "EM lowered the AUC by more than 0.02, which suggests that it found a cluster other "
        "than the phenotype.",
    )
    unsupervised = (
        "fit",
        "high",
        "The `paper` method had no labels, so its two classes may not be any phenotype.",
    )
    tiny_cohort = (
        "fit",
        "high",
        "The cohort is too small to leave out rare codes, so the model file may describe single "
        "patients.",
    )
    not_converged = (
        "fit",
        "medium",
        "The fit, or the computation of a score, did not converge. The result is approximate.",
    )
    unseen_anchor = (
        "fit",
        "medium",
        "An anchor does not occur in any patient of the training cohort.",
    )
    low_embedding_coverage = ("fit", "low", "The embeddings cover fewer than half of the codes.")
    constant_covariate = ("fit", "low", "A covariate has the same value in every row.")
    labels_not_random = (
        "charts",
        "high",
        "The reviewed charts differ from the cohort. The message says how, and what was done "
        "about it.",
    )
    weights_incomplete = (
        "charts",
        "high",
        "A stratum has no reviewed chart, or the sampling weights add up to less than the cohort.",
    )
    no_better_than_baseline = (
        "charts",
        "medium",
        "The AUC is at least 0.02 below that of a ridge regression, and the interval of the "
        "difference excludes zero.",
    )
    too_few_labels = (
        "charts",
        "medium",
        "There are fewer than 50 charts, or fewer than 10 cases or 10 controls.",
    )
    too_few_at_level = (
        "charts",
        "medium",
        "Fewer than five reviewed patients have one of the `levels`. If none has it, its "
        "probability comes from a prior.",
    )
    not_validated = (
        "performance",
        "high",
        "The model had no labels, or was not cross-validated. With no labels, γ ranks patients "
        "but is not a risk.",
    )
    rule_is_better = (
        "performance",
        "high",
        "Listing everyone with an anchor code gives an F1 that is at least 0.03 higher, and the "
        "interval of the difference excludes zero. It is not raised if that rule misses your "
        "`target_` option.",
    )
    low_ppv = (
        "performance",
        "high",
        "Most flagged patients are probably not cases. It is raised if the PPV's whole interval "
        "is below 50%, or if the estimated PPV and the list's mean γ are both below 50%. With "
        "no charts, it is raised if the list's mean γ is below 50%.",
    )
    no_better_than_chance = (
        "performance",
        "high",
        "The interval of the AUC includes values of 0.55 or less.",
    )
    missed_cases_unknown = (
        "performance",
        "medium",
        "The model ranks patients better than chance, but too few reviewed charts have a low γ "
        "to estimate how many cases it misses. This is usual for a rare phenotype.",
    )
    poorly_calibrated = (
        "performance",
        "medium",
        "The Brier score is worse than it would be if every patient's γ were the prevalence.",
    )
    target_not_met = ("performance", "medium", "No threshold reaches `target_ppv`.")


def most_severe_first(
    warnings: Iterable[Diagnostic], catalogue: Iterable[WarningType] = ModelWarning
) -> list[Diagnostic]:
    """Sort warnings by severity, keeping the order of ties. Unknown codes come first."""
    ranks = {kind.name: get_args(Severity).index(kind.severity) for kind in catalogue}
    return sorted(warnings, key=lambda warning: ranks.get(warning["code"], -1))
