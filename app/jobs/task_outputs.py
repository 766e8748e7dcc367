"""What each task returns. An outcome passes between processes as JSON, and is not validated again.

The library's types are imported only for type checking, so that a worker does not load the readers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:
    from model_core.diagnostics import Diagnostic
    from model_core.sampling.schema import ExpectedPrecision
    from score_ehr.report.schema import Evaluation
    from score_ehr.review.worksheet import WorksheetRow
    from score_ehr.scoring.drift import ScoreRates
    from score_ehr.scoring.phenotype_model import ModelDescription
    from score_ehr.workflows.chart_records import ChartRecord
    from score_ehr.workflows.find_anchors import FoundAnchors
    from score_ehr.workflows.inspect import Inspection
    from score_ehr.workflows.predict import FlaggedRow, ScoringSummary
    from score_ehr.workflows.suggest import Suggestions


class NewModel(TypedDict):
    """The description of a model whose file is in the workspace."""

    description: ModelDescription


class NewPanel(TypedDict):
    """The shared part, and each member's file and description, are in the workspace."""

    shared_sha256: str
    models: dict[str, str]  # the name of each trained phenotype's model
    failures: dict[str, str]


class BulkScores(TypedDict):
    """The summary of a scored cohort. The scores themselves are in the workspace."""

    summary: ScoringSummary
    totals: dict[str, Any]  # the fields of `ScoreTotals`
    training_rates: ScoreRates | None
    flagged: list[FlaggedRow]


class InspectedCohort(TypedDict):
    inspection: Inspection


class PossibleAnchors(TypedDict):
    found: FoundAnchors


class EvaluatedModel(TypedDict):
    evaluation: Evaluation


class SuggestedCharts(TypedDict):
    suggestions: Suggestions


class SampledCharts(TypedDict):
    charts: list[dict[str, Any]]  # keyed by the cohort's own column names
    new: int
    earlier: int
    precision: list[ExpectedPrecision]
    warnings: list[Diagnostic]


class DrawnRow(TypedDict):
    patient_id: str
    index_date: str | None
    stratum: str | None
    weight: float | None
    label: int | str | None


class RoundDraw(TypedDict):
    """`records` matches `new_rows` by position.

    For a new round, `earlier_rows` has a row per answer in the cohort's own files. For a round that
    has begun, it has a row per chart drawn so far, with its new weight and no label.
    """

    id_column: str
    new_rows: list[DrawnRow]
    records: list[ChartRecord]
    earlier_rows: list[DrawnRow]
    precision: list[ExpectedPrecision]


class WorksheetAnswers(TypedDict):
    rows: list[WorksheetRow]
