"""The shape that an imported report must have, because pages and tables are drawn from it."""

from typing import Any

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from score_ehr.cohort import Note
from score_ehr.model.preparation import DataSummary

Figures = dict[str, float | None]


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
    target_specificity: float
    sensitivity: float | None
    specificity: float | None
    ppv: float | None
    npv: float | None


class Coverage(TypedDict):
    covered: int
    codes: int


class _CodeWeight(TypedDict):
    code: str
    weight: float
    anchor: bool


class _EmbeddingMap(TypedDict):
    bins: int
    all: list[list[int]]
    likely_cases: list[list[int]]


class _Report(TypedDict):
    method: str
    cohort: dict[str, int]
    data: DataSummary
    performance: _Performance | None
    comparison: dict[str, _Metrics]
    threshold: _Threshold
    em: _Em
    count_transform: str
    embedding_coverage: Coverage | None
    top_codes: list[_CodeWeight]
    embedding_map: _EmbeddingMap
    warnings: list[Note]


class _Holder(TypedDict):
    report: _Report


def check_report(report: dict[str, Any]) -> None:
    """Raises pydantic's ValidationError. Keys beyond those named here are allowed."""
    TypeAdapter(_Holder).validate_python({"report": report}, strict=True)
