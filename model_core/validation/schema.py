"""The typed records for performance metrics. At run time they are plain dicts, ready for JSON.

A key is `NotRequired` if a report from an older model file may lack it.
"""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

RateName = Literal["sensitivity", "specificity", "ppv", "npv", "f1"]


class Interval(TypedDict):
    """A value with its 95% confidence interval."""

    value: float
    low: float
    high: float


class Estimate(TypedDict):
    """A proportion with its 95% confidence interval."""

    value: float | None  # None if the charts cannot give it; the interval is then 0 to 1
    low: float
    high: float


class ScoreMetrics(TypedDict):
    """The metrics that do not depend on a threshold."""

    auc: Interval  # area under the ROC curve
    pr_auc: Interval  # average precision
    brier: Interval  # mean squared difference between γ and the label


class Rates(TypedDict):
    """The accuracy of a list of flagged patients. A rate is None if the charts cannot give it."""

    sensitivity: float | None
    specificity: float | None
    ppv: float | None
    npv: float | None
    f1: NotRequired[float | None]


class OperatingPoint(Rates):
    """The rates at one threshold on γ."""

    threshold: float


class RateEstimates(TypedDict):
    """The accuracy of a list of flagged patients, with confidence intervals."""

    sensitivity: Estimate
    specificity: Estimate
    ppv: Estimate
    npv: Estimate
    f1: NotRequired[Estimate]


class Estimates(RateEstimates):
    """The rates at the model's threshold, and the proportion of cases in the cohort."""

    prevalence: Estimate


class RocPoint(TypedDict):
    fpr: float  # false positive rate, which is 1 − specificity
    tpr: float  # true positive rate, which is the sensitivity


class PrecisionRecallPoint(TypedDict):
    recall: float  # the sensitivity
    precision: float  # the PPV


class CalibrationPoint(TypedDict):
    """One group of charts with similar γ."""

    predicted: float  # the mean γ
    observed: float | None  # the proportion of cases
    low: NotRequired[float]  # the 95% interval of `observed`
    high: NotRequired[float]
    rows: int  # the number of charts


class Performance(ScoreMetrics):
    """How well γ matches the labels. All but the two counts are weighted to the cohort."""

    rows: int  # the number of charts
    positives: int  # the number of cases among them
    beats_chance: NotRequired[bool]  # the AUC is clearly above 0.55, weighted or unweighted
    roc: list[RocPoint]
    precision_recall: list[PrecisionRecallPoint]  # empty if the prevalence is unknown
    calibration: list[CalibrationPoint]  # empty if the prevalence is unknown
    thresholds: list[OperatingPoint]  # at ten fixed thresholds and at the model's own
