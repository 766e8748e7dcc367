"""The question that `find_anchors` answers. The command line imports it at start-up."""

from typing import Annotated

from pydantic import Field, StringConstraints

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
