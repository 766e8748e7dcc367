"""The parts of a report that describe the training data."""

from typing import Annotated, NotRequired

from pydantic import Field, NonNegativeInt, PositiveInt
from typing_extensions import TypedDict

from score_ehr.review.agreement import Agreement


class AnswerCounts(TypedDict):
    """Charts that give no label: marked unsure or tied, or drawn and left blank."""

    unsure: NotRequired[int]
    unanswered: NotRequired[int]
    agreement: NotRequired[Agreement | None]


class DataSummary(AnswerCounts):
    layout: str
    rows: int
    patients: int
    codes: int
    labelled: int
    positives: int
    nonzero_counts: int
    blank_counts: int
    rare_codes: NotRequired[int]


class MatchedAnchor(TypedDict):
    anchor: str
    codes: list[str]


class TrainingTotals(TypedDict):
    """Of the training cohort: how many rows have each anchor, and the share of unknown codes."""

    rows: PositiveInt
    anchors: dict[str, NonNegativeInt]
    unknown_share: Annotated[float, Field(ge=0, le=1)]
