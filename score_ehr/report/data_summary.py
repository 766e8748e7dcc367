"""The parts of a report that describe the training data."""

from typing import Annotated, NotRequired

from pydantic import Field, NonNegativeInt, PositiveInt
from typing_extensions import TypedDict

from model_core.report.schema import MatchedAnchor, Proportion
from score_ehr.review.agreement import Agreement

__all__ = ["AnswerCounts", "DataSummary", "MatchedAnchor", "TrainingTotals"]


class AnswerCounts(TypedDict):
    """The charts that gave no label, and how well the reviewers agreed."""

    unsure: NotRequired[int]  # charts marked unsure, or with tied answers
    unanswered: NotRequired[int]  # charts that were drawn but left blank
    agreement: NotRequired[Agreement | None]  # None if no chart has several answers


class DataSummary(AnswerCounts):
    """The size of a cohort after it has been read."""

    layout: str  # the kind of source, such as "wide" or "omop"
    rows: int
    patients: int  # a patient may have several rows
    codes: int
    labelled: int  # rows with a label
    positives: int  # rows labelled as cases
    nonzero_counts: int  # entries of the count matrix that are above zero
    blank_counts: int  # blank cells that were read as zero
    rare_codes: NotRequired[int]  # codes left out because too few patients have them
    analytes: NotRequired[int]  # codes whose lab values are used


class TrainingTotals(TypedDict):
    """The totals of the training cohort, with which later cohorts are compared to detect drift."""

    rows: PositiveInt
    anchors: dict[str, NonNegativeInt]  # the number of rows that have each anchor
    unknown_share: Proportion  # of the codes that the rows have, those not in the model
    # For each analyte that affects the scores: the rows with a value, a high one and a low one.
    lab_values: NotRequired[
        dict[str, Annotated[list[NonNegativeInt], Field(min_length=3, max_length=3)]]
    ]
