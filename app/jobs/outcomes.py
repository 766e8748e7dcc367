"""What each task returns. An outcome passes between processes as JSON, and is not validated again.

The library's types are imported only for type checking, so that a worker does not load the readers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:
    from model_core.diagnostics import Diagnostic
    from score_ehr.review.worksheet import WorksheetRow
    from score_ehr.scoring.drift import ScoreRates
    from score_ehr.workflows.chart_records import ChartRecord
    from score_ehr.workflows.inspect import Inspection


class NewModel(TypedDict):
    """The description of a model whose file is in the workspace."""

    description: Mapping[str, Any]


class BulkScores(TypedDict):
    """The summary of a scored cohort. The scores themselves are in the workspace."""

    summary: Mapping[str, Any]
    totals: Mapping[str, Any]  # the fields of `ScoreTotals`
    training_rates: ScoreRates | None
    flagged: Sequence[Mapping[str, Any]]


class InspectedCohort(TypedDict):
    inspection: Inspection


class EvaluatedModel(TypedDict):
    evaluation: Mapping[str, Any]


class SuggestedCharts(TypedDict):
    suggestions: Mapping[str, Any]


class SampledCharts(TypedDict):
    charts: list[dict[str, Any]]  # keyed by the cohort's own column names
    new: int
    earlier: int
    precision: Sequence[Mapping[str, Any]]
    warnings: Sequence[Diagnostic]


class DrawnRow(TypedDict):
    patient_id: str
    index_date: str | None
    stratum: str | None
    weight: float | None
    label: int | str | None


class RoundDraw(TypedDict):
    """`records` matches `new_rows` by position. `earlier_rows` has a row per earlier answer."""

    id_column: str
    new_rows: list[DrawnRow]
    records: list[ChartRecord]
    earlier_rows: list[DrawnRow]
    precision: Sequence[Mapping[str, Any]]


class WorksheetAnswers(TypedDict):
    rows: list[WorksheetRow]
