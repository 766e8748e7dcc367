"""The typed records of a report. At run time they are plain dicts, ready for JSON.

`FitReport` is the type of `Score.report_`, and `ModelEvaluation` is the result of `Score.evaluate`.
A key is `NotRequired` if a report of model format 1 or 2 lacks it, unless a comment gives another
reason. The ranges in the annotations are checked when a model file is loaded.

The records for metrics and for sampling designs are in `model_core.validation.schema` and
`model_core.sampling.schema`. Scoring imports all three, so none may import scikit-learn.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, NotRequired

from pydantic import Field, NonNegativeInt, PositiveFloat
from typing_extensions import ReadOnly, TypedDict

from model_core.diagnostics import Diagnostic
from model_core.sampling.schema import DesignSummary
from model_core.validation.schema import (
    CalibrationPoint,
    Estimate,
    Estimates,
    Interval,
    OperatingPoint,
    Performance,
    RateEstimates,
    Rates,
    ScoreMetrics,
)

Proportion = Annotated[float, Field(ge=0, le=1)]
# The code rules: flag every patient with at least one anchor code, or with at least two.
RuleName = Literal["one_or_more", "two_or_more"]


class CohortSize(TypedDict):
    """The size of the training cohort and of the model."""

    rows: int
    codes: int
    labelled: int  # rows with a label, including known cases
    positives: int  # rows labelled as cases
    rank: int  # the length of the embedding


class ChosenThreshold(Rates):
    """The model's threshold, how it was chosen, and the rates at it (None without charts)."""

    value: float  # the threshold on γ
    log_odds: NotRequired[float]  # the same threshold, which is exact even where γ rounds to 1
    chosen_by: NotRequired[Literal["f1", "specificity", "sensitivity", "ppv", "value"]]
    target: NotRequired[float]  # the target for that rate, the best F1, or the given threshold
    target_met: NotRequired[bool]
    target_specificity: float  # the option's value, whatever the threshold was chosen by


class ComparedModel(ScoreMetrics):
    """Another model's metrics on the same charts."""

    auc_gain: NotRequired[Interval]  # this model's AUC minus the other model's


class SubgroupMetrics(TypedDict):
    """The performance in one level of a subgroup variable."""

    level: str
    charts: int | None
    auc: Interval | None  # also None if the level has too few cases or too few controls
    estimates: Estimates | None
    withheld: bool  # the level has too few charts, so the three fields above are None


class ListSize(TypedDict):
    """The estimated number of flagged rows, compared with the code rule if there are anchors."""

    flagged: NonNegativeInt
    with_anchor: NonNegativeInt | None  # rows with an anchor code
    added: NonNegativeInt | None  # flagged rows with no anchor code
    dropped: NonNegativeInt | None  # rows with an anchor code that are not flagged
    expected_ppv: Proportion | None  # the mean γ of the flagged rows; None if there are none


class PrevalenceSummary(TypedDict):
    """The prevalence to which γ is calibrated."""

    prevalence: Proportion
    source: Literal["labels", "given", "assumed"]
    assumption: str | None  # what was assumed, if the source is "assumed"
    share_with_anchor: Proportion | None  # of the cohort's rows; None if there are no anchors


class MatchedAnchor(TypedDict):
    anchor: str  # a code, or a pattern such as `I50*`
    codes: list[str]  # the codes whose counts it adds up
    meaning: NotRequired[str]  # for a lab anchor, the patients that it selects


class EmStepMetrics(TypedDict):
    """The out-of-fold performance after a number of EM steps."""

    steps: int
    auc: float
    log_loss: float


class EmSummary(TypedDict):
    steps: int  # the number of EM steps in the final model
    objective: list[float]  # at the start and after each step
    stopped: str  # why EM stopped
    cross_validation: list[EmStepMetrics]


class EmbeddingCoverage(TypedDict):
    covered: int  # the number of codes with a pre-trained embedding
    codes: int  # the number of codes in the model


class CodeWeight(TypedDict):
    code: str
    weight: float  # the change in log-odds for one standard deviation of the transformed count
    anchor: bool


class EmbeddingMap(TypedDict):
    """A histogram of patients over the embedding's first two principal components.

    Cell `[i][j]` is at x = i and y = j. A cell with very few patients is set to zero.
    """

    bins: int  # the number of cells along each axis
    all: list[list[int]]
    likely_cases: list[list[int]]  # each patient is weighted by γ


class ChartBin(TypedDict):
    """The reviewed charts that have the same label and anchor status, and a similar γ."""

    label: Literal[0, 1]
    low: Proportion  # the range of γ
    high: Proportion
    weight: PositiveFloat  # the sum of the sampling weights
    charts: PositiveFloat  # the effective number of charts
    log_odds: NotRequired[Annotated[list[float], Field(min_length=2, max_length=2)]]  # the range
    anchored: NotRequired[bool | None]  # None if the model has no anchors


class PatientBin(TypedDict):
    """A group of the cohort's rows that have the same anchor status and a similar γ."""

    log_odds: float  # the mean
    rows: PositiveFloat  # the estimated number of rows
    anchored: bool | None  # None if the model has no anchors


class BinnedScores(TypedDict):
    """The distribution of the scores, for recalibration and drift. A part is None if unknown."""

    cohort: list[float] | None  # the mean log-odds of groups of equal size, lowest first
    patients: NotRequired[list[PatientBin] | None]  # empty if a group would be too small
    charts: Annotated[list[ChartBin], Field(max_length=2000)] | None


class CutMetrics(TypedDict):
    """How well a graded model predicts "this level or a higher one".

    The metrics are None without charts, or if very few patients are on one side of the cut. All but
    `auc` are also None if the prevalence is unknown, or very few patients have the level below.
    """

    level: str
    cut_point: float  # the probability is expit(the log-odds of γ − cut_point)
    auc: Interval | None
    predicted: Proportion | None  # the mean probability of the charts
    observed: Estimate | None  # the proportion of patients at this level or a higher one
    calibration: list[CalibrationPoint]


class GradedPerformance(TypedDict):
    levels: list[str]  # lowest first
    cuts: list[CutMetrics]  # one for each level above the lowest
    kappa: Interval | None  # between the predicted and the reviewed level, with quadratic weights


class RecalibrationSummary(TypedDict):
    by: Literal["charts", "prevalence", "threshold"]
    shift: float  # what was added to every patient's log-odds


class ThresholdReport(TypedDict):
    """The parts of a report that depend on the threshold and on the calibration of γ."""

    performance: Performance | None  # None without held-out charts of both classes
    threshold: ChosenThreshold
    estimates: NotRequired[Estimates | None]  # None without held-out charts
    f1_gain: NotRequired[Interval | None]  # the model's F1 minus that of the rule `one_or_more`
    rules: NotRequired[dict[RuleName, RateEstimates]]  # empty without anchors or charts
    subgroups: NotRequired[dict[str, list[SubgroupMetrics]]]  # by the name of the variable


class FitReport(ThresholdReport):
    """The evidence for or against a fitted model. It holds no patient-level data.

    Two fields are `ReadOnly` so that `score_ehr` can extend their records.
    """

    method: str  # "guarded" or "paper"
    cohort: CohortSize
    comparison: dict[str, ComparedModel]  # "supervised_start", "ridge" and "without_labels"
    patient_list: NotRequired[ListSize | None]  # None if the cohort's scores are unknown
    design: NotRequired[DesignSummary | None]  # None without labels
    level: NotRequired[PrevalenceSummary]
    anchors: NotRequired[list[MatchedAnchor]]
    em: EmSummary
    count_transform: str  # the name of the transformation that is applied to counts
    embedding_coverage: EmbeddingCoverage | None  # None without pre-trained embeddings
    top_codes: ReadOnly[Sequence[CodeWeight]]  # the largest absolute weight first
    embedding_map: EmbeddingMap
    binned: NotRequired[BinnedScores]
    graded: NotRequired[GradedPerformance]  # only for a model with `levels`
    warnings: list[Diagnostic]  # read these first
    recalibration: ReadOnly[NotRequired[RecalibrationSummary]]  # only after a recalibration


class GammaEvaluation(Performance):
    """The result of `model_core.evaluate`: how well some values of γ match the labels."""

    at_threshold: OperatingPoint
    estimates: Estimates


class ModelEvaluation(GammaEvaluation):
    """The result of `Score.evaluate`: a model's performance on new charts.

    The fields have the same meaning as in `FitReport`.
    """

    rules: dict[RuleName, RateEstimates]
    subgroups: dict[str, list[SubgroupMetrics]]
    f1_gain: Interval | None
    design: DesignSummary
    graded: NotRequired[GradedPerformance]
    warnings: list[Diagnostic]
