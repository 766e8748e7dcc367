"""The question that `find_anchors` answers, and its answer. This module must be quick to import."""

from typing import Annotated, Literal

from pydantic import Field, StringConstraints
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.options import Name, TrainingConfig

DEFAULT_LIMIT = 20
SearchText = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)]


class AnchorQuery(TrainingConfig):
    """What to look for. The options of training are also accepted, to read the cohort."""

    search: SearchText | None = Field(None, description="Words of a name, or the start of a code.")
    like: list[Name] = Field(
        [],
        max_length=5000,
        description="The anchors that are already chosen, in addition to any in `anchors`.",
    )
    limit: int = Field(DEFAULT_LIMIT, ge=1, le=1000, description="The most results to list.")

    @property
    def chosen(self) -> list[str]:
        return list(dict.fromkeys(anchor.strip() for anchor in (*self.anchors, *self.like)))


class FoundAnchor(TypedDict):
    anchor: str  # as it is written in `anchors`
    name: str | None
    kind: Literal["code", "pattern", "lab"]
    patients: int
    # How many of these also have a chosen anchor. None if there is none, or the number is withheld.
    overlap: int | None
    reason: str | None  # the strongest evidence for a suggestion; None in a search


class FoundAnchors(TypedDict):
    anchors: list[FoundAnchor]  # the best first
    more: int  # the matches of a search that are beyond the limit
    patients: int  # in the whole cohort
    chosen_patients: int | None  # those who have a chosen anchor
    notes: list[str]  # about the search itself, such as a corrected spelling
    warnings: list[Diagnostic]
