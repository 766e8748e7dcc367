"""The typed records for a model's report, an evaluation and a sample of charts.

They extend those of `model_core.report.schema`, and are plain dicts at run time.
"""

from collections.abc import Mapping
from typing import NotRequired

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from model_core.report.schema import (
    CodeWeight,
    EmbeddingCoverage,
    FitReport,
    ModelEvaluation,
    RecalibrationSummary,
)
from model_core.sampling.schema import ExpectedPrecision
from score_ehr.report.data_summary import AnswerCounts, DataSummary, TrainingTotals

__all__ = [
    "EmbeddingCoverage",
    "Evaluation",
    "NamedCodeWeight",
    "RecalibrationDetails",
    "Report",
    "SampleSummary",
    "check_report",
]


class NamedCodeWeight(CodeWeight):
    name: NotRequired[str | None]  # the code's description, if it is known


class RecalibrationDetails(RecalibrationSummary, AnswerCounts):
    """A recalibration. The counts of charts are present only if it used new charts."""

    labelled: NotRequired[int]
    positives: NotRequired[int]


class Report(FitReport):
    """A model's report: the report of its fit, and a description of the training data."""

    data: DataSummary
    feed: NotRequired[TrainingTotals]  # the baseline for drift; model format 1 lacks it
    top_codes: list[NamedCodeWeight]
    recalibration: NotRequired[RecalibrationDetails]


class Evaluation(ModelEvaluation, AnswerCounts):
    """A model's performance on new charts, with the counts of charts that gave no label."""


class SampleSummary(TypedDict):
    """A summary of the charts that were drawn for review."""

    new: int  # the number of charts drawn in this review round
    earlier: int  # the number of rows carried over from earlier rounds
    precision: list[ExpectedPrecision]  # for this number of charts, and for larger reviews
    warnings: list[Diagnostic]


class _ReportField(TypedDict):
    """Wraps a report, so that the location of a validation error starts with `report`."""

    report: Report


def check_report(report: Mapping[str, object]) -> None:
    """Raise pydantic's `ValidationError` unless this is a valid `Report`. Extra keys are allowed.

    A report from a model file must be checked, because pages and tables are built from it.
    """
    TypeAdapter(_ReportField).validate_python({"report": report}, strict=True)
