"""The typed records for a sample of charts. At run time they are plain dicts, ready for JSON."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

DesignKind = Literal["complete", "random", "drawn", "reweighted", "by_outcome"]


class DesignSummary(TypedDict):
    """How the reviewed charts were selected, and which patients they represent.

    A model of format 1 that was recalibrated without charts has only the required keys.
    """

    kind: DesignKind
    description: str  # the same in a sentence
    charts: NotRequired[int]  # the number of charts with a weight above zero
    effective_charts: NotRequired[float]  # Kish's effective sample size
    covered_share: NotRequired[float]  # the proportion of the cohort that the charts represent
    not_covered: list[str]  # the patients that they do not represent, such as "no anchor code"
    differences: NotRequired[list[str]]  # the ways in which the charts differ from the cohort


class ExpectedPrecision(TypedDict):
    """What a review of this size should give. Each rate is the width of its 95% interval."""

    charts: int
    cases: float  # the expected number of cases among the charts
    prevalence: float
    sensitivity: float
    specificity: float
    ppv: float
    npv: float
    f1: float
