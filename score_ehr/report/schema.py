"""The shape that an imported report must have, because pages and tables are drawn from it."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field, NonNegativeInt, PositiveFloat, TypeAdapter
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.report.data_summary import DataSummary, MatchedAnchor, TrainingTotals

Figures = dict[str, float | None]
Share = Annotated[float, Field(ge=0, le=1)]


class _Interval(TypedDict):
    value: float
    low: float
    high: float


class _Metrics(TypedDict):
    auc: _Interval
    pr_auc: _Interval
    brier: _Interval


class _Performance(_Metrics):
    rows: int
    positives: int
    roc: list[Figures]
    precision_recall: list[Figures]
    calibration: list[Figures]
    thresholds: list[Figures]


class _Em(TypedDict):
    steps: int
    objective: list[float]
    stopped: str
    cross_validation: list[Figures]


class _Threshold(TypedDict):
    value: float
    log_odds: NotRequired[float]
    chosen_by: NotRequired[Literal["f1", "specificity", "sensitivity", "ppv", "value"]]
    target: NotRequired[float]
    target_met: NotRequired[bool]
    target_specificity: float
    sensitivity: float | None
    specificity: float | None
    ppv: float | None
    npv: float | None


class EmbeddingCoverage(TypedDict):
    covered: int
    codes: int


class _CodeWeight(TypedDict):
    code: str
    weight: float
    anchor: bool
    name: NotRequired[str | None]


class _EmbeddingMap(TypedDict):
    bins: int
    all: list[list[int]]
    likely_cases: list[list[int]]


class _Estimate(TypedDict):
    value: float | None
    low: float
    high: float


class _Rates(TypedDict):
    sensitivity: _Estimate
    specificity: _Estimate
    ppv: _Estimate
    npv: _Estimate
    f1: NotRequired[_Estimate]


class _Estimates(_Rates):
    prevalence: _Estimate


class _Subgroup(TypedDict):
    level: str
    withheld: bool
    charts: int | None
    auc: _Interval | None
    estimates: _Estimates | None


class _Design(TypedDict):
    kind: str
    description: str
    not_covered: list[str]


class _Level(TypedDict):
    prevalence: Share
    source: Literal["labels", "given", "assumed"]
    assumption: str | None
    share_with_anchor: Share | None


class _Bin(TypedDict):
    label: Literal[0, 1]
    low: Share
    high: Share
    weight: PositiveFloat
    charts: PositiveFloat
    log_odds: NotRequired[Annotated[list[float], Field(min_length=2, max_length=2)]]
    anchored: NotRequired[bool | None]


class _PatientBin(TypedDict):
    log_odds: float
    rows: PositiveFloat
    anchored: bool | None


class _PatientList(TypedDict):
    flagged: NonNegativeInt
    with_anchor: NonNegativeInt | None
    added: NonNegativeInt | None
    dropped: NonNegativeInt | None
    expected_ppv: Share | None


class _Binned(TypedDict):
    cohort: list[float] | None
    patients: NotRequired[list[_PatientBin] | None]
    charts: Annotated[list[_Bin], Field(max_length=2000)] | None


class _Recalibration(TypedDict):
    by: Literal["charts", "prevalence", "threshold"]
    shift: float
    labelled: NotRequired[int]
    positives: NotRequired[int]


class _Report(TypedDict):
    """Older formats lack parts that are not required."""

    patient_list: NotRequired[_PatientList | None]
    f1_gain: NotRequired[_Interval | None]
    estimates: NotRequired[_Estimates | None]
    rules: NotRequired[dict[Literal["one_or_more", "two_or_more"], _Rates]]
    subgroups: NotRequired[dict[str, list[_Subgroup]]]
    design: NotRequired[_Design | None]
    level: NotRequired[_Level]
    anchors: NotRequired[list[MatchedAnchor]]
    binned: NotRequired[_Binned]
    feed: NotRequired[TrainingTotals]
    recalibration: NotRequired[_Recalibration]
    method: str
    cohort: dict[str, int]
    data: DataSummary
    performance: _Performance | None
    comparison: dict[str, _Metrics]
    threshold: _Threshold
    em: _Em
    count_transform: str
    embedding_coverage: EmbeddingCoverage | None
    top_codes: list[_CodeWeight]
    embedding_map: _EmbeddingMap
    warnings: list[Diagnostic]


class _Holder(TypedDict):
    report: _Report


def check_report(report: dict[str, Any]) -> None:
    """Raises pydantic's ValidationError. Keys beyond those named here are allowed."""
    TypeAdapter(_Holder).validate_python({"report": report}, strict=True)
